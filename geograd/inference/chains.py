"""Markov chains whose limit is the exact posterior."""

from typing import NamedTuple, Protocol

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import Likelihood, PseudoData
from geograd.inference.latent import Joint, LatentModel
from geograd.inference.model import Evidence, Model
from geograd.inference.parameters import Parameters

_TAILS = 6
"""Degrees of freedom of the independent proposals, whose tails must outlast the posterior's."""


class Draw(NamedTuple):
    """The coordinates of the parameters and the regression; for a latent model, w and its total."""

    theta: Array
    u: Array
    w: Array | None = None
    total: float = 0.0


class Chain(Protocol):
    def step(self, tuning: bool) -> Draw: ...


class Proposal:
    """Metropolis proposals shaped like `draws`: now a random walk, now an independent draw."""

    def __init__(self, draws: Array, rng: np.random.Generator) -> None:
        self._rng, self._centre, self._scale = rng, draws.mean(axis=0), 1.2
        centred = draws - self._centre
        self._root = np.linalg.cholesky(centred.T @ centred / len(draws))
        self._walked, self._leap_rate = False, 0.5

    def __call__(self, current: Array) -> tuple[Array, float]:
        """A proposal, and the log of the ratio that corrects for how it was made."""
        step = self._root @ self._rng.standard_normal(len(current))
        self._walked = self._rng.random() > np.clip(2 * self._leap_rate, 0.1, 0.8)
        if self._walked:
            return current + self._scale * step, 0.0
        proposed = self._centre + step * np.sqrt(_TAILS / self._rng.chisquare(_TAILS))
        return proposed, self._log_density(current) - self._log_density(proposed)

    def accept(self, log_ratio: float, tuning: bool) -> bool:
        chance = _chance(log_ratio)
        if tuning and self._walked:
            self._scale *= np.exp(0.15 * (chance - 0.35))
        elif tuning:
            self._leap_rate += 0.05 * (chance - self._leap_rate)
        return self._rng.random() < chance

    def _log_density(self, point: Array) -> float:
        white = np.linalg.solve(self._root, point - self._centre)
        return float(-(_TAILS + len(point)) / 2 * np.log1p(white @ white / _TAILS))


class GaussianChain:
    """Metropolis for the covariance parameters with the coefficients integrated out, then Gibbs."""

    def __init__(
        self, model: Model, parameters: Parameters, draws: Array, rng: np.random.Generator
    ) -> None:
        self._model, self._parameters, self._rng = model, parameters, rng
        self._proposal, self._theta = Proposal(draws, rng), rng.choice(draws)
        self._log, self._evidence = self._evaluate(self._theta)

    def _evaluate(self, theta: Array) -> tuple[float, Evidence]:
        evidence = self._model.evidence(self._parameters.theta(theta))
        correction = self._model.regression.log_correction(evidence.mean, evidence.covariance)
        return evidence.log + correction + float(self._parameters.log_prior(theta)), evidence

    def step(self, tuning: bool) -> Draw:
        if len(self._theta):
            theta, bias = self._proposal(self._theta)
            try:
                log, evidence = self._evaluate(theta)
            except np.linalg.LinAlgError:
                log, evidence = -np.inf, self._evidence
            if self._proposal.accept(log - self._log + bias, tuning):
                self._theta, self._log, self._evidence = theta, log, evidence
        mean, covariance = self._evidence.mean, self._evidence.covariance
        normals = self._rng.standard_normal((1, len(mean)))
        return Draw(self._theta, self._model.regression.draw(mean, covariance, normals)[0])


class _Reference(NamedTuple):
    """The Gaussian approximation at one value of the covariance parameters."""

    theta: Array
    joint: Joint
    root: Array
    mean: Array
    log: float
    likelihood: Likelihood
    sites: PseudoData


class LatentChain:
    """Samples the field as white noise that the Gaussian approximation colours.

    The approximation's sites are a fixed function of the parameters, so the target in these
    coordinates is a standard normal times the ratio of the true likelihood to the sites, which is
    nearly flat. Each step is a Metropolis move of the parameters, an elliptical slice, and a
    Hamiltonian move along ellipses. The last keeps thousands of cells mixing, where slices alone
    become short.
    """

    def __init__(
        self,
        model: LatentModel,
        parameters: Parameters,
        sites: PseudoData,
        draws: Array,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._parameters, self._sites, self._rng = model, parameters, sites, rng
        self._count = model.regression.columns.shape[1]
        self._proposal, self._angle = Proposal(draws, rng), 0.3
        self._reference = reference = self._refer(rng.choice(draws))
        self._white = rng.standard_normal(self._count + model.solver.size)
        u, normals = reference.mean[: self._count], self._white[None, : self._count]
        allowed = model.regression.draw(u, reference.joint.covariance, normals)[0]
        self._white[: self._count] = np.linalg.solve(reference.root, allowed - u)
        # A full-sized draw from the approximation can be far too high where there are no points.
        self._white[self._count :] /= 2
        self._offset = self._apply_root(reference, self._white)

    def step(self, tuning: bool) -> Draw:
        if len(self._reference.theta):
            self._move_parameters(tuning)
        self._slice()
        self._glide(tuning)
        u, z, w = self._parts(self._reference.mean + self._offset)
        data = self._model.data
        total = data.weights @ np.exp(z) if data.family.is_pattern else 0
        return Draw(self._reference.theta, u, w, float(total))

    def _parts(self, state: Array) -> list[Array]:
        """A state holds the regression's coordinates, Z at the sites, and w at the nodes."""
        return np.split(state, [self._count, len(state) - self._model.solver.size])

    def _refer(self, theta: Array) -> _Reference:
        values = self._parameters.theta(theta)
        likelihood = self._model.likelihood(values)
        sites = likelihood.restated(self._sites)
        joint, natural = self._model.joint(values, sites.precision), sites.natural
        u, z = joint.coordinates(natural), joint.mean(natural)
        w = joint.process.solve(joint.shifted(natural)) - u @ joint.absorbed
        log = joint.log_integral(natural, z) + float(self._parameters.log_prior(theta))
        root = np.linalg.cholesky(joint.covariance)
        return _Reference(theta, joint, root, np.concatenate([u, z, w]), log, likelihood, sites)

    def _apply_root(self, reference: _Reference, white: Array) -> Array:
        joint, u = reference.joint, reference.root @ white[: self._count]
        w = joint.process.apply_root(white[self._count :])
        z = self._model.solver.at_sites(w) + u @ joint.left
        return np.concatenate([u, z, w - u @ joint.absorbed])

    def _log_ratio(self, reference: _Reference, offset: Array) -> float:
        u, z, _ = self._parts(reference.mean + offset)
        sites, centre = reference.sites, self._parts(reference.mean)[1]
        # The sites are 1 at the centre, as in `log_integral`.
        stand_in = (sites.natural - sites.precision * (z + centre) / 2) @ (z - centre)
        return reference.likelihood.log(z).sum() - stand_in + self._model.regression.log_ratio(u)

    def _move_parameters(self, tuning: bool) -> None:
        theta, log_ratio = self._proposal(self._reference.theta)
        log_ratio -= self._reference.log + self._log_ratio(self._reference, self._offset)
        try:
            reference = self._refer(theta)
            offset = self._apply_root(reference, self._white)
        except np.linalg.LinAlgError:
            self._proposal.accept(-np.inf, tuning)
            return
        log_ratio += reference.log + self._log_ratio(reference, offset)
        if self._proposal.accept(log_ratio, tuning):
            self._reference, self._offset = reference, offset

    def _slice(self) -> None:
        """Elliptical slice sampling (Murray, Adams and MacKay 2010, PMLR volume 9)."""
        rng, reference = self._rng, self._reference
        white = rng.standard_normal(len(self._white))
        other = self._apply_root(reference, white)
        level = self._log_ratio(reference, self._offset) - rng.exponential()
        angle = rng.uniform(0, 2 * np.pi)
        low, high = angle - 2 * np.pi, angle
        while high - low > 1e-9:
            offset = self._offset * np.cos(angle) + other * np.sin(angle)
            if self._log_ratio(reference, offset) > level:
                self._white = self._white * np.cos(angle) + white * np.sin(angle)
                self._offset = offset
                return
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)

    def _glide(self, tuning: bool) -> None:
        """Hamiltonian motion: exact for the normal part, with kicks from the likelihood ratio."""
        reference, white, offset = self._reference, self._white, self._offset
        momentum, angle = self._rng.standard_normal(len(white)), self._angle
        angle *= self._rng.uniform(0.7, 1.3)

        def height() -> float:
            return self._log_ratio(reference, offset) - (white @ white + momentum @ momentum) / 2

        before, force = height(), self._force(offset)
        for _ in range(min(int(np.ceil(1.3 / self._angle)), 16)):
            momentum = momentum + angle / 2 * force
            white, momentum = (
                white * np.cos(angle) + momentum * np.sin(angle),
                momentum * np.cos(angle) - white * np.sin(angle),
            )
            offset = self._apply_root(reference, white)
            force = self._force(offset)
            momentum = momentum + angle / 2 * force
        chance = _chance(height() - before)
        if self._rng.random() < chance:
            self._white, self._offset = white, offset
        if tuning:
            self._angle = min(self._angle * np.exp(0.2 * (chance - 0.75)), 1.3)

    def _force(self, offset: Array) -> Array:
        reference, sites = self._reference, self._reference.sites
        z = self._parts(reference.mean + offset)[1]
        slope = reference.likelihood.score(z) - sites.natural + sites.precision * z
        joint = reference.joint
        return np.concatenate(
            [joint.left @ slope @ reference.root, joint.process.apply_root_transposed(slope)]
        )


def _chance(log_ratio: float) -> float:
    return 0.0 if np.isnan(log_ratio) else float(np.exp(min(log_ratio, 0)))

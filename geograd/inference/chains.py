"""Markov chains whose limit is the exact posterior."""

from typing import NamedTuple, Protocol

import numpy as np

from geograd.common.aliases import Array
from geograd.families.likelihood import Likelihood, PseudoData
from geograd.inference.latent import Joint, LatentModel
from geograd.inference.model import Evidence, Model
from geograd.inference.parameters import Parameters

_PROPOSAL_DF = 6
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
    """Metropolis-Hastings proposals with the mean and covariance of `draws` (draws, parameters).

    Each is a normal random walk or, at random, an independent draw from Student's t. Tuning moves
    the walk's scale towards an acceptance rate of 0.35, and makes independent draws more often the
    more of them are accepted.
    """

    def __init__(self, draws: Array, rng: np.random.Generator) -> None:
        self._rng, self._centre, self._scale = rng, draws.mean(axis=0), 1.2
        centred = draws - self._centre
        self._root = np.linalg.cholesky(centred.T @ centred / len(draws))
        self._walked, self._independent_rate = False, 0.5

    def __call__(self, current: Array) -> tuple[Array, float]:
        """A proposal, and the log of the Hastings ratio ``q(current) / q(proposed)``."""
        step = self._root @ self._rng.standard_normal(len(current))
        self._walked = self._rng.random() > np.clip(2 * self._independent_rate, 0.1, 0.8)
        if self._walked:
            return current + self._scale * step, 0.0
        proposed = self._centre + step * np.sqrt(_PROPOSAL_DF / self._rng.chisquare(_PROPOSAL_DF))
        return proposed, self._log_density(current) - self._log_density(proposed)

    def accept(self, log_ratio: float, tuning: bool) -> bool:
        acceptance = _acceptance(log_ratio)
        if tuning and self._walked:
            self._scale *= np.exp(0.15 * (acceptance - 0.35))
        elif tuning:
            self._independent_rate += 0.05 * (acceptance - self._independent_rate)
        return self._rng.random() < acceptance

    def _log_density(self, point: Array) -> float:
        white = np.linalg.solve(self._root, point - self._centre)
        return float(-(_PROPOSAL_DF + len(point)) / 2 * np.log1p(white @ white / _PROPOSAL_DF))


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
            theta, log_hastings = self._proposal(self._theta)
            try:
                log, evidence = self._evaluate(theta)
            except np.linalg.LinAlgError:
                log, evidence = -np.inf, self._evidence
            if self._proposal.accept(log - self._log + log_hastings, tuning):
                self._theta, self._log, self._evidence = theta, log, evidence
        mean, covariance = self._evidence.mean, self._evidence.covariance
        normals = self._rng.standard_normal((1, len(mean)))
        return Draw(self._theta, self._model.regression.draw(mean, covariance, normals)[0])


class _Gaussian(NamedTuple):
    """The Gaussian approximation at one value of the covariance parameters.

    `root` is the Cholesky factor of the covariance of u, and `mean` is a state (see `_parts`).
    `log` is the log of the prior of theta times the evidence under the pseudo-data.
    """

    theta: Array
    joint: Joint
    root: Array
    mean: Array
    log: float
    likelihood: Likelihood
    pseudo: PseudoData


class LatentChain:
    """A chain for the parameters theta, the coefficients u and the field w, in whitened form.

    Gaussian pseudo-data, a fixed function of theta, give the posterior of (u, w) an approximation
    with the mean m and the covariance ``R R'``. The chain moves theta and e, with
    ``(u, w) = m + R e``. Its target is::

        p(theta) evidence(theta) N(e; 0, I) ratio(e),    ratio = likelihood / pseudo-likelihood

    The ratio is nearly flat. Each step is a Metropolis move of theta with e held, an elliptical
    slice for e, and a Hamiltonian move for e. The last keeps thousands of cells mixing, where
    slices alone become short. `_white` is e, and `_offset` is ``R e`` as a state.
    """

    def __init__(
        self,
        model: LatentModel,
        parameters: Parameters,
        pseudo: PseudoData,
        draws: Array,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._parameters, self._pseudo, self._rng = model, parameters, pseudo, rng
        self._count = model.columns.shape[1]
        self._proposal, self._step_size = Proposal(draws, rng), 0.3
        self._current = gaussian = self._approximate(rng.choice(draws))
        self._white = rng.standard_normal(self._count + model.latent.size)
        u, normals = gaussian.mean[: self._count], self._white[None, : self._count]
        allowed = model.regression.draw(u, gaussian.joint.covariance, normals)[0]
        self._white[: self._count] = np.linalg.solve(gaussian.root, allowed - u)
        # A full-sized draw from the approximation can be far too high where there are no points.
        self._white[self._count :] /= 2
        self._offset = self._apply_root(gaussian, self._white)

    def step(self, tuning: bool) -> Draw:
        if len(self._current.theta):
            self._move_parameters(tuning)
        self._elliptical_slice()
        self._hamiltonian_move(tuning)
        u, z, w = self._parts(self._current.mean + self._offset)
        data = self._model.data
        total = data.weights @ np.exp(z) if data.family.is_pattern else 0
        return Draw(self._current.theta, u, w, float(total))

    def _parts(self, state: Array) -> list[Array]:
        """A state holds the regression's coordinates, Z at the sites, and w at the nodes."""
        return np.split(state, [self._count, len(state) - self._model.latent.size])

    def _approximate(self, theta: Array) -> _Gaussian:
        values = self._parameters.theta(theta)
        likelihood = self._model.likelihood(values)
        pseudo = likelihood.updated_sites(self._pseudo)
        joint, natural = self._model.joint(values, pseudo.precision), pseudo.natural
        u, z = joint.coefficients(natural), joint.mean(natural)
        w = joint.process.solve(joint.less_offset(natural)) - u @ joint.kriged_columns
        log = joint.log_integral(natural, z) + float(self._parameters.log_prior(theta))
        root = np.linalg.cholesky(joint.covariance)
        return _Gaussian(theta, joint, root, np.concatenate([u, z, w]), log, likelihood, pseudo)

    def _apply_root(self, gaussian: _Gaussian, white: Array) -> Array:
        """``R e``, as a state. It draws u first, and w given u."""
        joint, u = gaussian.joint, gaussian.root @ white[: self._count]
        w = joint.process.apply_root(white[self._count :])
        z = self._model.latent.at_sites(w) + u @ joint.residual_columns
        return np.concatenate([u, z, w - u @ joint.kriged_columns])

    def _log_ratio(self, gaussian: _Gaussian, offset: Array) -> float:
        """The log ratio at the state ``mean + offset``, with that of any non-normal priors."""
        u, z, _ = self._parts(gaussian.mean + offset)
        pseudo, centre = gaussian.pseudo, self._parts(gaussian.mean)[1]
        # The pseudo-likelihood is 1 at the centre, as in `log_integral`.
        log_pseudo = (pseudo.natural - pseudo.precision * (z + centre) / 2) @ (z - centre)
        return gaussian.likelihood.log(z).sum() - log_pseudo + self._model.regression.log_ratio(u)

    def _move_parameters(self, tuning: bool) -> None:
        theta, log_ratio = self._proposal(self._current.theta)
        log_ratio -= self._current.log + self._log_ratio(self._current, self._offset)
        try:
            gaussian = self._approximate(theta)
            offset = self._apply_root(gaussian, self._white)
        except np.linalg.LinAlgError:
            self._proposal.accept(-np.inf, tuning)
            return
        log_ratio += gaussian.log + self._log_ratio(gaussian, offset)
        if self._proposal.accept(log_ratio, tuning):
            self._current, self._offset = gaussian, offset

    def _elliptical_slice(self) -> None:
        """Elliptical slice sampling (Murray, Adams and MacKay 2010, PMLR volume 9)."""
        rng, gaussian = self._rng, self._current
        white = rng.standard_normal(len(self._white))
        other = self._apply_root(gaussian, white)
        level = self._log_ratio(gaussian, self._offset) - rng.exponential()
        angle = rng.uniform(0, 2 * np.pi)
        low, high = angle - 2 * np.pi, angle
        while high - low > 1e-9:
            offset = self._offset * np.cos(angle) + other * np.sin(angle)
            if self._log_ratio(gaussian, offset) > level:
                self._white = self._white * np.cos(angle) + white * np.sin(angle)
                self._offset = offset
                return
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)

    def _hamiltonian_move(self, tuning: bool) -> None:
        """Hamiltonian Monte Carlo, with the normal part of the target integrated exactly.

        Each step is half a kick by the gradient of the log ratio, a rotation of (e, momentum)
        through the step size, and half a kick. A path turns by about 1.3 radians, in at most 16
        steps. Tuning aims at an acceptance rate of 0.75.
        """
        gaussian, white, offset = self._current, self._white, self._offset
        momentum, angle = self._rng.standard_normal(len(white)), self._step_size
        angle *= self._rng.uniform(0.7, 1.3)

        def log_joint() -> float:
            return self._log_ratio(gaussian, offset) - (white @ white + momentum @ momentum) / 2

        before, gradient = log_joint(), self._gradient(offset)
        for _ in range(min(int(np.ceil(1.3 / self._step_size)), 16)):
            momentum = momentum + angle / 2 * gradient
            white, momentum = (
                white * np.cos(angle) + momentum * np.sin(angle),
                momentum * np.cos(angle) - white * np.sin(angle),
            )
            offset = self._apply_root(gaussian, white)
            gradient = self._gradient(offset)
            momentum = momentum + angle / 2 * gradient
        acceptance = _acceptance(log_joint() - before)
        if self._rng.random() < acceptance:
            self._white, self._offset = white, offset
        if tuning:
            self._step_size = min(self._step_size * np.exp(0.2 * (acceptance - 0.75)), 1.3)

    def _gradient(self, offset: Array) -> Array:
        """The gradient in e of the log of likelihood over pseudo-likelihood."""
        gaussian, pseudo = self._current, self._current.pseudo
        z = self._parts(gaussian.mean + offset)[1]
        slope = gaussian.likelihood.score(z) - pseudo.natural + pseudo.precision * z
        joint = gaussian.joint
        return np.concatenate(
            [
                joint.residual_columns @ slope @ gaussian.root,
                joint.process.apply_root_transposed(slope),
            ]
        )


def _acceptance(log_ratio: float) -> float:
    """The Metropolis probability, ``min(1, ratio)``."""
    return 0.0 if np.isnan(log_ratio) else float(np.exp(min(log_ratio, 0)))

"""The metadata of a new fit, with the digests by which maps are matched to it."""

import hashlib
import json
from dataclasses import replace

import numpy as np

from geograd.common.aliases import Array
from geograd.common.version import __version__
from geograd.fitting.effects import effect_form
from geograd.fitting.holding import HELD
from geograd.fitting.metadata import InputRecord, Metadata
from geograd.fitting.options import Options
from geograd.fitting.response_data import Sample
from geograd.fitting.study import Study
from geograd.geo.frame import Frame
from geograd.geo.points import Sites
from geograd.geo.raster import Raster
from geograd.inference.posterior import Posterior

# A raster too large to hold is sampled, since reading all of it could cost more than the fit.
_BLOCK_SIDE, _MOST_BLOCKS = 512, 16


def name_of(source: Raster | Sites) -> str:
    if isinstance(source, Raster):
        return source.name
    return "the points" if source.column is None else str(source.column)


def of_raster(frame: Frame, options: Options, raster: Raster, posterior: Posterior) -> Metadata:
    return replace(
        _common(frame, options, raster), options=options.as_json(), solver=posterior.solver
    )


def of_response(study: Study, sample: Sample, posterior: Posterior) -> Metadata:
    sites, family = sample.sites, study.family
    name = "intensity" if sites.column is None else str(sites.column)
    per = study.sizes if study.survey.effort is None else study.survey.effort.name
    sized = {} if per is None else {str(family.size_keyword): str(per)}
    options = study.options.as_json(
        **sized,
        **({"censored": study.censored} if study.censored else {}),
        **({"random": list(study.random)} if study.random else {}),
        **({} if study.time is None else {"time": study.time}),
        **({"predictors": list(study.predictors)} if study.predictors else {}),
        response=None if sites.column is None else name,
        covariate=None if study.covariate is None else name_of(study.covariate),
        family=family.name,
        window=None if study.window is None else list(study.window.bounds),
        adjust={surface: list(each.sources) for surface, each in study.adjustments.items()},
    )
    table = [sites.xy, *(sample.response.columns.values() if sample.response else ())]
    area = "m²" if study.frame.unit == "m" else "square map unit"
    metadata = replace(
        _common(study.frame, study.options, study.covariate),
        family=family.name,
        response_name=name,
        points=len(sites.xy),
        data_digest=_digest(np.column_stack(table).astype("<f8").tobytes()),
        options=options,
        response_units=family.units_per(area, None if per is None else str(per)),
        trials_name=sized.get("trials"),
        exposure_name=sized.get("exposure"),
        response_class=sites.classes[1] if sites.classes else None,
        family_choice=study.family_choice,
        covariate_sd=sample.covariate_sd,
    )
    if sample.response and sample.response.times is not None:
        mean = float(sample.response.times.mean())
        metadata = replace(metadata, time_name=str(study.time), time=mean)
    if study.predictors:
        records = {
            key: InputRecord(
                key, raster.units or "", _digest_of(raster), float(sample.data.inputs[key].std())
            )
            for key, raster in study.predictors.items()
        }
        metadata = metadata.with_inputs(metadata.inputs | records)
    return with_model(metadata, posterior)


def with_model(metadata: Metadata, posterior: Posterior) -> Metadata:
    """With what the response's model turned out to be, and why."""
    decisions = [
        decision._replace(log_bayes_factor=round(decision.log_bayes_factor, 2))._asdict()
        for decision in posterior.decisions
    ]
    return replace(
        metadata,
        effect_form=effect_form(posterior.trend) if posterior.trend.inputs else None,
        ranges=posterior.form.ranges,
        anisotropy=int(posterior.form.anisotropic),
        detail=int("range_detail" in posterior.parameters),
        solver=posterior.solver,
        decisions=json.dumps(decisions, ensure_ascii=False),
    )


def _common(frame: Frame, options: Options, covariate: Raster | Sites | None) -> Metadata:
    metadata = Metadata(__version__, options.method, options.seed, frame.unit)
    if covariate is None:
        return metadata
    return replace(
        metadata,
        covariate_name=name_of(covariate),
        covariate_units=(covariate.units if isinstance(covariate, Raster) else None) or "",
        covariate_digest=_digest_of(covariate),
    )


def _digest_of(source: Raster | Sites) -> str:
    return _digest(b"".join(map(_canonical, _identifying(source))))


def _identifying(covariate: Raster | Sites) -> list[Array]:
    """The sites and their values, or a raster's cells: all of them, or blocks of a large one."""
    if isinstance(covariate, Sites):
        assert covariate.values is not None
        return [covariate.xy, covariate.values]
    if covariate.grid.size <= HELD:
        return [covariate.read()]
    blocks = list(covariate.blocks(_BLOCK_SIDE))
    chosen = np.unique(np.linspace(0, len(blocks) - 1, _MOST_BLOCKS).round().astype(int))
    return [covariate.read(*blocks[index]) for index in chosen]


def _canonical(values: Array) -> bytes:
    """Single precision forgives rounding. Adding 0 and naming one NaN leave one pattern of bits."""
    single = values.astype("<f4") + 0
    return np.where(np.isnan(single), np.float32(np.nan), single).astype("<f4").tobytes()


def _digest(content: bytes) -> str:
    return "sha256:" + hashlib.sha256(content).hexdigest()[:16]

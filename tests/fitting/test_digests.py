"""Maps are matched to their fit by the covariate's values too."""

import numpy as np
import pytest

import geograd
from geograd.fitting import provenance

KNOWN = {"sigma2_x": 1, "phi_x": 0.01, "tau2_x": 0, "sigma2_y": 1, "phi_y": 0.01, "tau2": 0.1}


@pytest.fixture(scope="module")
def study():
    return geograd.simulate(30, window=(0, 0, 1000, 1000), resolution=100, tau2=0.1)


def fitted(study, covariate):
    return geograd.fit(study.points, "response", covariate=covariate, priors=KNOWN)


def test_maps_of_another_raster_of_the_same_name_are_refused(study, tmp_path):
    changed = study.covariate.copy()
    changed[0, 0] += 0.1
    fit, other = fitted(study, study.covariate), fitted(study, changed)
    with pytest.raises(geograd.GeogradError, match="covariate's values"):
        other.maps("response").spgrad.to_qgis(tmp_path, fit=fit)
    stored = fit.maps("response")
    del stored.attrs["covariate_digest"]
    assert fit.report(tmp_path / "report.html", maps=stored).is_file()


def test_the_digest_follows_the_values_and_not_how_they_are_held(study, monkeypatch):
    def digest(covariate):
        return fitted(study, covariate).attrs["covariate_digest"]

    assert digest(study.covariate) == digest(study.covariate[::-1].astype(np.float32))
    doubled = study.points.assign(covariate=2 * study.points.covariate)
    assert digest("covariate") != digest((doubled, "covariate"))
    monkeypatch.setattr(provenance, "HELD", 10)
    assert digest(study.covariate) != digest(study.covariate + 1)

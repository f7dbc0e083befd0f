"""The first-step model's stored form."""

import json
from pathlib import Path

import pytest

from coarse_spark import InputError, Policy
from coarse_spark.estimate.stored_model import model_from_json, model_to_json, specs_from_json, specs_to_json

FIXTURE = Path(__file__).parents[1] / "fixtures" / "version_3" / "experiment_policy.json"


def test_a_model_is_written_as_it_was_read():
    stored = json.loads(FIXTURE.read_text())
    specs = specs_from_json(stored["columns"])
    assert json.dumps(model_to_json(model_from_json(stored["model"], specs))) == json.dumps(stored["model"])
    assert json.dumps(specs_to_json(specs.values())) == json.dumps(stored["columns"])


def with_factor(tmp_path, **fields):
    stored = json.loads(FIXTURE.read_text())
    stored["model"]["folds"][0]["paid"][0]["factors"][0] |= fields
    (tmp_path / "policy.json").write_text(json.dumps(stored))
    return tmp_path / "policy.json"


@pytest.mark.parametrize("fields", [{"scale": None}, {"slopes": "12"}, {"boosted": {}}, {"coefficients": [1.0]}])
def test_a_damaged_model_is_refused(tmp_path, fields):
    with pytest.raises(InputError, match="not a whole policy"):
        Policy.load(with_factor(tmp_path, **fields))


def test_a_pickle_inside_a_glm_needs_permission(tmp_path):
    boosted = {"constant": 0.0, "parts": [[1.0, {"terms": [], "pickled": ""}]]}
    with pytest.raises(InputError, match="allow-pickle"):
        Policy.load(with_factor(tmp_path, boosted=boosted))

"""The `experiment` block that `check` proposes: the config's own, with the keys that would settle its doubts."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

from pydantic import ValidationError

from coarse_spark.config import schema
from coarse_spark.config.settings import Settings
from coarse_spark.errors import listing
from coarse_spark.evaluate.doubts import Doubt
from coarse_spark.summary import Proposal


def propose(settings: Settings, doubts: Sequence[Doubt]) -> Proposal:
    """Apply each doubt's keys in turn, leaving out any that the rest of the config would refuse.

    Args:
        settings: A config with an experiment.
        doubts: What its checks found.

    Returns:
        The block, and its changes in words.
    """
    assert settings.experiment
    block = settings.experiment.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    others = {key: getattr(settings, key) for key in settings.model_fields_set}
    changes = []
    for doubt in doubts:
        changed = _settled(block, doubt)
        if changed == block:
            continue
        try:
            type(settings).model_validate(others | {"experiment": changed})
        except ValidationError:
            continue
        block = changed
        if doubt.drops:
            changes.append(f"drops {listing(doubt.drops)} from features")
        for key, value in doubt.keys.items():
            changes.append(f"adds {listing(value)} to {key}" if isinstance(value, list) else f"sets {key} to {value!r}")
    short = {key: _shortened(value, getattr(settings.experiment, key)) for key, value in block.items()}
    return Proposal(experiment=short, changes=changes)


def _settled(block: Mapping[str, Any], doubt: Doubt) -> dict[str, Any]:
    """A copy of the block with a doubt's keys, and without the features that it drops."""
    changed = deepcopy(dict(block))
    if doubt.drops and "features" in changed:
        changed["features"] = [name for name in changed["features"] if name not in doubt.drops]
    for path, value in doubt.keys.items():
        *parents, key = path.split(".")
        section = changed
        for parent in parents:
            section = section.setdefault(parent, {})
        if isinstance(value, list):
            value = list(dict.fromkeys([*section.get(key, []), *value]))
        section[key] = value
    return changed


def _shortened(value: Any, section: object) -> Any:
    """A section's keys as their shorthand, if they have one, as in `outcome: sales`."""
    if isinstance(section, schema.Section) and list(value) == [section.text_key]:
        return value[section.text_key]
    return value

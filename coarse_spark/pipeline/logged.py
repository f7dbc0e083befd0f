"""The policy and the input, as MLflow is to record them."""

from coarse_spark.config.schema import Input
from coarse_spark.data.checks import Checked
from coarse_spark.policy.content import Content
from coarse_spark.tracking.records import LoggedInput, LoggedModel


def logged_input(source: Input, checked: Checked) -> LoggedInput:
    types = dict(checked.good.dtypes) | checked.stored_types
    return LoggedInput(str(source.table or source.path), bool(source.table), checked.digest, checked.rows, types)


def logged_model(policy: Content, read: LoggedInput | None = None, saved: bytes | None = None) -> LoggedModel:
    """`saved` is the policy's file, where that has been made already."""
    needs = policy.given([]).needs([policy.weight or ""] if policy.within else [])
    types = dict.fromkeys([*needs.parameters, *needs.features, *needs.flags, *filter(None, [needs.weight])], "number")
    types |= dict.fromkeys([*needs.categories, *filter(None, [needs.market, needs.id, needs.within])], "text")
    stored = {name: kind for name, kind in (read.types if read else {}).items() if name in types}
    # pandas holds whole numbers with gaps as doubles, and MLflow's double takes the shorter kinds of them.
    gappy = {name for name, spread in (policy.model.profile if policy.model else {}).items() if spread.gaps}
    for name, kind in stored.items():
        is_short = kind in ("tinyint", "smallint", "int", "float") or kind.startswith("decimal")
        stored[name] = "double" if is_short or (kind == "bigint" and name in gappy) else kind
    libraries = policy.model.libraries if policy.model else []
    return LoggedModel(saved or policy.to_bytes(), types, policy.assigner.outputs, libraries, stored)

"""The policy and the input, as MLflow is to record them."""

from coarse_spark.config.schema import Input
from coarse_spark.data.checks import Checked
from coarse_spark.data.specs import ColumnSpec, ColumnSpecs
from coarse_spark.data.specs.signature import has_one_mlflow_type, mlflow_type
from coarse_spark.policy.content import Content
from coarse_spark.policy.stored import to_bytes
from coarse_spark.tracking.records import LoggedInput, LoggedModel, ModelInput


def logged_input(source: Input, checked: Checked, stored: ColumnSpecs) -> LoggedInput:
    """The input's place, digest and size, and its columns' types as they were stored."""
    types = {name: stored[name].stored_type or read_as for name, read_as in checked.good.dtypes}
    return LoggedInput(str(source.table or source.path), bool(source.table), checked.digest, checked.rows, types)


def logged_model(policy: Content, saved: bytes | None = None) -> LoggedModel:
    """The policy with the columns that it reads and gives. `saved` is its file, where that has been made already."""
    without_curves = policy.for_columns([])
    needs = without_curves.needs([policy.weight] if policy.weight and policy.reads_weight else [])
    numbers = [*needs.parameters, *needs.features, *needs.flags, *filter(None, [needs.weight])]
    texts = [*needs.categories, *filter(None, [needs.market, needs.id, needs.within])]
    names = list(dict.fromkeys([*numbers, *texts]))
    # A weight that only settles ties may be left out, unless nothing else would be left to count the rows by.
    optional = needs.weight if not policy.within and len(names) > 1 else None
    if optional in without_curves.needs([]).all:
        optional = None

    inputs = [_model_input(policy.columns[name], name in texts, name != optional) for name in names]
    inputs.sort(key=lambda column: not column.required)  # `spark_udf` also takes its columns by position
    fitted_on = [_model_input(spec, spec.kind != "number", True) for spec in policy.columns.values()]
    libraries = policy.model.libraries if policy.model else []
    return LoggedModel(
        saved or to_bytes(policy), inputs, policy.assigner.outputs, libraries, any_column=next(iter(fitted_on), None)
    )


def _model_input(spec: ColumnSpec, is_text: bool, required: bool) -> ModelInput:
    return ModelInput(
        spec.name,
        read_as="text" if is_text else "number",
        mlflow_type="string" if is_text and not spec.stored_type else mlflow_type(spec),
        has_one_type=has_one_mlflow_type(spec),
        struct=spec.path[0] if spec.path else None,
        required=required,
    )

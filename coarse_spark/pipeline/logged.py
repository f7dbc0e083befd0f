"""The policy and the input, as MLflow is to record them."""

from coarse_spark.config.schema import Input
from coarse_spark.data.checks import Checked
from coarse_spark.data.specs import ColumnSpecs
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
    needs = policy.given([]).needs([policy.weight] if policy.weight and policy.reads_weight else [])
    numbers = [*needs.parameters, *needs.features, *needs.flags, *filter(None, [needs.weight])]
    texts = [*needs.categories, *filter(None, [needs.market, needs.id, needs.within])]
    required = policy.given([]).needs([]).all
    inputs = []
    for name in dict.fromkeys([*numbers, *texts]):
        spec = policy.columns[name]
        inputs.append(
            ModelInput(
                name,
                read_as="text" if name in texts else "number",
                mlflow_type=mlflow_type(spec) if spec.stored_type or name not in texts else "string",
                has_one_type=has_one_mlflow_type(spec),
                struct=spec.path[0] if spec.path else None,
                required=name in required or bool(policy.within),
            )
        )
    inputs.sort(key=lambda column: not column.required)  # `spark_udf` also takes its columns by position
    libraries = policy.model.libraries if policy.model else []
    return LoggedModel(saved or to_bytes(policy), inputs, policy.assigner.outputs, libraries)

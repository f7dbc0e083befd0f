"""Opening a saved policy."""

import os

from coarse_spark.data.storage import files
from coarse_spark.data.storage.output import latest_policy
from coarse_spark.errors import InputError
from coarse_spark.policy.content import Content
from coarse_spark.policy.stored import from_bytes


def load_policy(path: str, allow_pickle: bool) -> Content:
    """Open a policy file, or the last complete policy in an output folder.

    Args:
        path: A local path or a URI.
        allow_pickle: Whether it may hold a causal forest or a custom learner, whose pickles can run any code.

    Raises:
        InputError: If there is no whole policy there, or it holds a pickle that is not allowed.
    """
    name = latest_policy(files.resolve(os.getcwd(), path))
    content = from_bytes(files.read_bytes(name), name)
    holds_pickle = content.model and "scikit-learn" in content.model.libraries
    if holds_pickle and not allow_pickle:
        raise InputError(
            f"{name} holds a pickled estimator, which can run any code. If you trust the file, pass "
            "--allow-pickle, or allow_pickle=True from Python."
        )
    return content

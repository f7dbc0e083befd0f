import argparse
import os
import platform
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import pyspark

SUITES = {
    "accuracy": "profit against the best known",
    "ratios": "a fit against a bare pass, 200 markets against one, and min_customers against none",
    "speed": "a fit against its peers, and the bootstrap",
    "waiting": "whole jobs, small and large, against a process that only copies the file",
    "situations": "experiments as firms run them, each against its right answer",
    "planning": "what an experiment's rows, control group and levels do to the result",
    "bootstrap": "the spread of levels against refits on all customers",
    "estimator": "true profit of the default first step, and of EconML's forest",
    "campaigns": "the gain captured on simulated campaigns, beside LightGBM models and EconML's forest",
    "more_rows": "the same for one fold's model, from 1 and 4 million rows (needs 10 GB of memory a core)",
    "growth": "the gain captured from 100,000 to 4 million rows of one truth",
    "real": "held-out profit on public experiments, beside LightGBM S- and T-learners",
    "limits": "five limits against the linear programme, and against a plain fit",
    "rules": "trees against a plain fit, and against EconML's policy tree",
    "honesty": "how often the held-out interval covers the truth, and claims a gain that is not there",
    "campaign.other_outcomes": "how often the interval for another outcome covers the truth, also under a limit",
    "campaign.power": "how often a test finds the lift that `design` states",
    "campaign.drivers": "the time that drivers take, and what features that do not matter get",
    "campaign.customers": "how often the interval on another table of customers covers the truth",
    "campaign.comparing": "how often the intervals of compare and breakdown cover the truth",
    "campaign.loop": "eight weeks that explore under limits, each a wave of the next week's experiment",
    "differential": "random tables and configs: one answer on every surface, within every limit",
    "campaign.customers_at_scale": "a run for 5 million customers against a fit plus an assign, with its memory",
    "memory": "the peak memory of a worker that trains a full shard",
    "passes": "the time and the bytes shuffled of one pass and one fit",
    "workers": "200 markets with 100 bootstrap draws, on two one-core workers against one",
    "scale": "time and memory at ten times the rows, features, markets and arms (needs 10 GB of disk)",
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="*", help="\n".join(f"{name}: {what}" for name, what in SUITES.items()))
    suites = parser.parse_args().suites or list(SUITES)
    if unknown := set(suites) - set(SUITES):
        parser.error(f"unknown suites: {', '.join(unknown)}")

    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    warnings.simplefilter("ignore")
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, Spark {pyspark.__version__}"
    )
    with tempfile.TemporaryDirectory() as folder:
        for name in suites:
            print(f"\n== {name}: {SUITES[name]}", flush=True)
            import_module(f"benchmarks.{name}").main(Path(folder))


if __name__ == "__main__":  # suites start worker processes, which import this again
    main()

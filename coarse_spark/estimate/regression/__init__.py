"""The regressions that those models are built from."""

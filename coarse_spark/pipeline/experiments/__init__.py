"""The stages that only an experiment goes through."""

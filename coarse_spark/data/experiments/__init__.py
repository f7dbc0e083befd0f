"""An experiment's arms, outcomes and folds, from its columns."""

"""The checks of an experiment that need no model. examination.py and independence/check.py run them."""

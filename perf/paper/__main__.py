"""Rerun every experiment of the paper."""

import importlib

from ..harness import Report

NAMES = ["path", "noise", "sensing", "analysis", "deblurring", "steps", "completion", "tasks"]

report = Report(__doc__, NAMES)
for name in report.sections:
    importlib.import_module(f"{__package__}.{name}").main(report)

"""The operator's settings."""

from checkerq.config.loading import load
from checkerq.config.settings import Config, Grading, Limits

__all__ = ["Config", "Grading", "Limits", "load"]

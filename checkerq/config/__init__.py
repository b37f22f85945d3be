"""The operator's settings."""

from checkerq.config.loading import load
from checkerq.config.settings import Config, GradingSettings, Limits

__all__ = ["Config", "GradingSettings", "Limits", "load"]

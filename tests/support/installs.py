from tools.processes.installs import ROOT, installed

__all__ = ["ROOT", "installed"]

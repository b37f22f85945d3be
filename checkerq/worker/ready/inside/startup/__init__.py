"""This folder is put on a suite's PYTHONPATH, so it holds nothing but `sitecustomize`."""

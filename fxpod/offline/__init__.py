"""Snapshots, POD and the building of a model, on SLEPc and `fem`."""

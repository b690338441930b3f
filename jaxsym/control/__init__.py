"""Specifications, synthesis, controllers, simulation and audit. Nothing here knows of files or plots."""

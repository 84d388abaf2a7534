"""Installs each top-level folder, with all its subfolders, as a subpackage of `qdpd`."""

from setuptools import find_packages, setup

FOLDERS = ["agent", "analysis", "cli", "coordinator", "protocol", "scenarios", "store"]
subfolders = [f"{folder}.{name}" for folder in FOLDERS for name in find_packages(folder)]

setup(
    packages=["qdpd", *(f"qdpd.{name}" for name in FOLDERS + subfolders)],
    package_dir={"qdpd": "qdpd"} | {f"qdpd.{folder}": folder for folder in FOLDERS},
)

"""Find the families, so that a new one needs no entry anywhere else."""

import functools
import importlib
import pkgutil
from pathlib import Path

from pybequt.errors import check_choice
from pybequt.model.families.family import Family


@functools.cache
def families() -> dict[str, Family]:
    files = pkgutil.iter_modules([str(Path(__file__).parent)])
    modules = [importlib.import_module(f"{__package__}.{file.name}") for file in files]
    return {module.FAMILY.name: module.FAMILY for module in modules if hasattr(module, "FAMILY")}


@functools.cache
def constant_names() -> frozenset[str]:
    return frozenset(family.constant.name for family in families().values() if family.constant)


def family_named(name: object) -> Family:
    check_choice("family", name, families())
    return families()[str(name)]

"""Files that have moved since a release still import under their old paths, which programs and pickles may hold."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "lpl_lightning."
NEW_PATHS = {
    "data.features": "features",
    "data.features.cache": "features.cache",
    "data.features.embedding": "features.embedding",
    "data.features.keys": "features.keys",
    "data.readers.annotations": "data.readers.formats.annotations",
    "data.readers.cifar": "data.readers.formats.cifar",
    "data.readers.coco": "data.readers.formats.coco",
    "data.readers.cub": "data.readers.formats.cub",
    "data.readers.detect": "data.readers.detection.detect",
    "data.readers.folders": "data.readers.formats.folders",
    "data.readers.id_lists": "data.readers.formats.id_lists",
    "data.readers.idx": "data.readers.formats.idx",
    "data.readers.inaturalist": "data.readers.formats.inaturalist",
    "data.readers.lists": "data.readers.formats.lists",
    "data.readers.reuse": "data.readers.detection.reuse",
    "data.readers.sidecars": "data.readers.formats.sidecars",
    "data.readers.table": "data.readers.tables.label_table",
    "data.readers.tables.json_lines": "data.readers.tables.json_records",
    "data.readers.voc": "data.readers.formats.voc",
    "data.readers.voc_files": "data.readers.formats.voc_files",
    "data.readers.yolo": "data.readers.formats.yolo",
    "modules.averaging": "training.averaging",
    "modules.clean_batches": "training.clean_batches",
    "modules.decision_rule": "decisions.rule",
    "modules.evaluation": "training.evaluation",
    "modules.global_loss": "training.global_loss",
    "modules.held_out": "training.held_out",
    "modules.hyperparameters": "training.hyperparameters",
    "modules.logits": "networks.logits",
    "modules.mixing": "training.mixing",
    "modules.muon": "training.muon",
    "modules.optimizers": "training.optimizers",
    "modules.prior_table": "data.prior_table",
    "modules.rare_emphasis": "training.rare_emphasis",
    "modules.schedules": "training.schedules",
    "modules.second_stage": "training.second_stage",
    "tuning.calibration": "decisions.calibration",
    "tuning.decisions": "decisions.fitting",
    "tuning.folds": "functional.folds",
    "tuning.priors": "decisions.priors",
    "tuning.review": "selection.review",
    "tuning.thresholds": "decisions.thresholds",
}


class MovedFiles(MetaPathFinder, Loader):
    """Answers the import of an old path with the module at its new one."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        has_moved = name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in NEW_PATHS
        return ModuleSpec(name, self) if has_moved else None

    def exec_module(self, module: ModuleType) -> None:
        new_path = NEW_PATHS[module.__name__.removeprefix(_PACKAGE)]
        sys.modules[module.__name__] = importlib.import_module(_PACKAGE + new_path)

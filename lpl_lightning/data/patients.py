"""Keeping the DICOM images of one patient together. Only a hash of each PatientID is kept, as the group's id."""

from dataclasses import replace

import numpy as np

from lpl_lightning.data.catalog import Catalog
from lpl_lightning.data.groups import group_ids
from lpl_lightning.data.images.dicom import patient_of
from lpl_lightning.data.images.pictures import DICOM_EXTENSIONS


def group_by_patient(catalog: Catalog) -> None:
    """Give the splits groups, unless they have some already."""
    if any(split.groups is not None or not split.has_files for split in catalog.splits.values()):
        return
    paths = [split.store[entry] for split in catalog.splits.values() for entry in split.index.tolist()]
    patients = [patient_of(path) if path.lower().endswith(DICOM_EXTENSIONS) else None for path in paths]
    count = len(set(patients) - {None})
    if count == 1:
        catalog.notes.append("All DICOM files have the same PatientID, so it cannot keep patients apart.")
    groups = group_ids(patients)
    if groups is None or count == 1:
        return
    ends = np.cumsum([len(split) for split in catalog.splits.values()])
    for (name, split), own in zip(catalog.splits.items(), np.split(groups, ends[:-1]), strict=True):
        catalog.splits[name] = replace(split, groups=own)
    catalog.notes.append(f"The PatientID of the DICOM files gives {count} groups, each of which stays in one split.")

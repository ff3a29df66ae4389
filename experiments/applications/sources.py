"""Which data an application runs on: the user's file, else the public sets, else a stand-in."""

import hashlib
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from sklearn.datasets import load_breast_cancer, load_diabetes

from experiments import datasets
from experiments.datasets import Classification
from experiments.registry import Cell
from experiments.tables import Table, read_examples


def data_cells(table: Table | None, names: Sequence[str], stand_in: str) -> list[Cell]:
    """One cell for each data set, or for the user's `table`, of which it prints the account."""
    if table is not None:
        print(table, file=sys.stderr)
        # The digest keeps results of the file's older contents out.
        digest = hashlib.sha256(Path(table.file).read_bytes()).hexdigest()[:8]
        return [{"data": Path(table.file).stem, "digest": digest}]
    return [{"data": name} for name in (names if datasets.has_data() else [stand_in])]


def read_classification(file: str, label: str, sensitive: str | None = None) -> Classification:
    """The named columns, of two values each, as 0 and 1. Other columns of text become one-hot."""
    named = [label] if sensitive is None else [label, sensitive]
    table = read_examples(file, named).data
    y, *groups = (table[name].to_numpy() for name in named)
    features = pd.get_dummies(table.drop(columns=named), drop_first=True)
    X, names = features.to_numpy(float), list(features.columns)
    return Classification(X, y, groups[0] if groups else None, names)


def load_named(name: str) -> Classification:
    """One of scikit-learn's bundled sets, or a public one."""
    if name == "breast_cancer":  # positive: malignant
        cancer = load_breast_cancer()
        return Classification(cancer.data, 1 - cancer.target, None, list(cancer.feature_names))
    if name == "diabetes":  # positive: the disease progressed more than the median
        features, progress = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
        sex = (features.pop("sex") == 2).to_numpy(int)
        worse = (progress > progress.median()).to_numpy(int)
        return Classification(features.to_numpy(), worse, sex, list(features.columns))
    return datasets.load_classification(name)

"""Which data an application runs on: the user's file, else the public sets, else a stand-in."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_diabetes

from experiments import datasets
from experiments.datasets import Classification
from experiments.registry import Cell


def data_cells(file: str | None, names: Sequence[str], stand_in: str) -> list[Cell]:
    """One cell for each data set. A file's digest keeps results of its older contents out."""
    if file is not None:
        digest = hashlib.sha256(Path(file).read_bytes()).hexdigest()[:8]
        return [{"data": Path(file).stem, "digest": digest}]
    return [{"data": name} for name in (names if datasets.has_data() else [stand_in])]


def read_table(file: str, columns: Sequence[str] = ()) -> pd.DataFrame:
    """A CSV file with a header that names `columns`. Problems raise a one-line `ValueError`."""
    try:
        table = pd.read_csv(file, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read {file}: {' '.join(str(error).split())}") from None
    for name in columns:
        if name not in table:
            raise ValueError(f"{file} has no column {name!r}; it has {', '.join(table.columns)}")
    if table.isna().any(axis=None):
        raise ValueError(f"{file} has missing values in the column {table.isna().any().idxmax()!r}")
    return table


def read_classification(file: str, label: str, sensitive: str | None = None) -> Classification:
    """The named columns, of two values each, as 0 and 1. Other columns of text become one-hot."""
    named = [label] if sensitive is None else [label, sensitive]
    table = read_table(file, named)
    for name in named:
        if (count := table[name].nunique()) != 2:
            raise ValueError(f"the column {name!r} of {file} must hold 2 values, but holds {count}")
    y, *groups = (np.unique(table[name], return_inverse=True)[1] for name in named)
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

"""The classifiers against CVXPY and scikit-learn's own checks."""

import pickle

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from acgdjax.sklearn import FairLogisticRegression, NeymanPearsonClassifier

X, Y = load_breast_cancer(return_X_y=True)
RANDOM = np.random.default_rng(0)
GROUPS = np.digitize(X[:, 1] + RANDOM.normal(0, 4, len(X)), [17, 22])
SENSITIVE = (GROUPS == 2).astype(int)


def mean_loss(margins):
    return cp.sum(cp.logistic(-margins)) / margins.size


def reference(build):
    """Clarabel's coefficients and intercept. It gets standardised features, which it needs."""
    center, spread = X.mean(axis=0), X.std(axis=0)
    w, b = cp.Variable(X.shape[1]), cp.Variable()
    loss, constraints = build((X - center) / spread @ w + b)
    problem = cp.Problem(cp.Minimize(loss + 5e-4 * cp.sum_squares(w / spread)), constraints)
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return w.value / spread, b.value - center / spread @ w.value


@pytest.mark.filterwarnings("ignore:No sensitive_features")
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([NeymanPearsonClassifier(), FairLogisticRegression()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_neyman_pearson_agrees_with_cvxpy():
    w, _ = reference(lambda s: (mean_loss(s[Y == 1]), [mean_loss(-s[Y == 0]) <= 0.1]))
    np.testing.assert_allclose(NeymanPearsonClassifier(0.1).fit(X, Y).coef_[0], w, atol=1e-3)


@pytest.mark.parametrize("pos_label", ["benign", "malignant"])
@pytest.mark.parametrize("limit", [0.001, 0.01, 0.05, 0.3])
def test_false_positives_use_the_allowance_and_no_more(limit, pos_label):
    labels = np.array(["malignant", "benign"])[Y]
    flagged = NeymanPearsonClassifier(limit, pos_label=pos_label).fit(X, labels).predict(X)
    negative = labels != pos_label
    assert np.sum(flagged[negative] == pos_label) == int(limit * negative.sum())
    assert np.mean(flagged[~negative] == pos_label) > 0.6


def test_tied_scores_never_break_the_limit():
    features = np.repeat([[0.0], [1.0], [2.0], [1.0], [2.0]], [80, 17, 3, 20, 80], axis=0)
    labels = np.repeat([0, 1], 100)
    for limit, rate in [(0.02, 0), (0.03, 0.03), (0.19, 0.03), (0.2, 0.2)]:
        model = NeymanPearsonClassifier(limit).fit(features, labels)
        assert model.predict(features[:100]).mean() == rate


@pytest.mark.parametrize(
    ("features", "columns", "limit"),
    [
        (SENSITIVE, SENSITIVE[:, None], 0.01),
        (np.array(["f", "m"])[SENSITIVE], SENSITIVE[:, None], 0.0),
        (pd.Series(GROUPS, dtype="category"), np.eye(3)[GROUPS], 0.05),
        (
            pd.DataFrame({"group": np.array(list("abc"))[GROUPS], "size": X[:, 4]}),
            np.column_stack([np.eye(3)[GROUPS], X[:, 4]]),
            0.005,
        ),
    ],
    ids=["numbers", "strings", "categories", "table"],
)
def test_fair_agrees_with_cvxpy(features, columns, limit):
    centred = (columns - columns.mean(axis=0)).T / len(X)
    w, b = reference(
        lambda s: (mean_loss(cp.multiply(2 * Y - 1, s)), [cp.abs(centred @ s) <= limit])
    )
    model = FairLogisticRegression(limit).fit(X, Y, sensitive_features=features)
    np.testing.assert_allclose(model.decision_function(X), X @ w + b, atol=2e-3)
    np.testing.assert_allclose(model.covariance_, centred @ model.decision_function(X), atol=1e-9)
    assert np.abs(model.covariance_).max() == pytest.approx(limit, abs=1e-6)


def test_without_sensitive_features_it_is_logistic_regression():
    with pytest.warns(UserWarning, match="no fairness constraint"):
        model = FairLogisticRegression().fit(X, Y)
    plain = LogisticRegression(C=1 / (1e-3 * len(X)), solver="newton-cholesky", tol=1e-10).fit(X, Y)
    np.testing.assert_allclose(model.predict_proba(X), plain.predict_proba(X), atol=1e-4)


@pytest.mark.slow
def test_large_sparse_data_stay_sparse_and_meet_the_optimality_conditions():
    random = np.random.default_rng(1)
    features = sparse.random_array((3000, 20_000), density=1e-3, rng=random, format="csr")
    labels = features @ random.normal(size=20_000) > 0
    sensitive = np.where(random.random(3000) < 0.8, labels, ~labels)
    model = FairLogisticRegression().fit(features, labels, sensitive)
    errors = (model.predict_proba(features)[:, 1] - labels) / 3000
    slope, normal = (
        features.T @ errors + 1e-3 * model.coef_[0],
        (sensitive - sensitive.mean()) @ features,
    )
    multiplier = -slope @ normal / (normal @ normal)
    assert multiplier > 0 and model.covariance_[0] == pytest.approx(0.01, rel=1e-4)
    assert np.linalg.norm(slope + multiplier * normal) < 1e-4 * np.linalg.norm(slope)
    assert abs(errors.sum()) < 1e-6
    assert model.n_iter_ < 40


def test_grid_search_over_a_pipeline():
    frame = pd.DataFrame(X).add_prefix("x")
    pipeline = make_pipeline(StandardScaler(), FairLogisticRegression())
    grid = {"fairlogisticregression__max_covariance": [0.0, 10.0]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise")
    search.fit(frame, Y, fairlogisticregression__sensitive_features=SENSITIVE)
    strict, loose = scores = search.cv_results_["mean_test_score"]
    assert strict < loose - 0.02
    with sklearn.config_context(enable_metadata_routing=True):
        search.fit(frame, Y, sensitive_features=SENSITIVE)
    np.testing.assert_array_equal(search.cv_results_["mean_test_score"], scores)
    restored = pickle.loads(pickle.dumps(search))
    np.testing.assert_array_equal(restored.predict(frame), search.predict(frame))


def test_float64_whatever_the_setting():
    expected = NeymanPearsonClassifier().fit(X, Y).coef_
    with jax.enable_x64(False):
        coefficients = NeymanPearsonClassifier().fit(sparse.csc_matrix(X), Y).coef_
        assert not jax.config.jax_enable_x64
    assert type(coefficients) is np.ndarray
    np.testing.assert_allclose(coefficients, expected, rtol=1e-12)


def test_an_unfinished_fit_warns_and_still_holds_the_limit():
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS"):
        model = NeymanPearsonClassifier(max_iter=3).fit(X, Y)
    assert model.n_iter_ == 3 and model.predict(X[Y == 0]).mean() <= 0.05


@pytest.mark.parametrize(
    ("model", "features", "words"),
    [
        (NeymanPearsonClassifier(0), None, "max_false_positive_rate"),
        (NeymanPearsonClassifier(np.nan), None, "max_false_positive_rate"),
        (NeymanPearsonClassifier(pos_label="spam"), None, "pos_label"),
        (NeymanPearsonClassifier(l2=-1), None, "l2"),
        (FairLogisticRegression(-1), SENSITIVE, "max_covariance"),
        (FairLogisticRegression(), SENSITIVE[1:], "to match X"),
        (FairLogisticRegression(), np.where(SENSITIVE, np.nan, 0), "missing"),
        (FairLogisticRegression(), np.where(SENSITIVE, None, "a"), "missing"),
    ],
)
def test_wrong_input_is_named(model, features, words):
    with pytest.raises(ValueError, match=words):
        model.fit(X, Y, **({} if features is None else {"sensitive_features": features}))

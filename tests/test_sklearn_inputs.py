"""The classifiers' weights, groups, pandas labels and stored form."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, ShuffleSplit, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from acgdjax.sklearn import FairLogisticRegression, NeymanPearsonClassifier

N = 120
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(N, 3))
Y = (X @ [1, -1, 0.5] + RANDOM.normal(size=N) > 0).astype(int)
AGE = X[:, 0] + RANDOM.normal(size=N)
CODES = np.digitize(AGE, [-0.5, 0.5])
NAMES = np.array(list("abc"))[CODES]
WEIGHTS = RANDOM.integers(0, 4, N)
ORDER = RANDOM.permutation(N)
IDS = 1000 + 3 * ORDER


def fair(X=X, y=Y, groups=NAMES, weights=None):
    return FairLogisticRegression().fit(X, y, groups, weights)


def assert_same(model, expected):
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=1e-5)


def repeat(*arrays):
    return [array.repeat(WEIGHTS, axis=0) for array in arrays]


@pytest.mark.parametrize("groups", [AGE, np.where(WEIGHTS, NAMES, "unweighted")])
def test_fair_weights_repeat_and_drop_rows(groups):
    labels = np.where(WEIGHTS, Y, 2)
    weighted, repeated = fair(X, labels, groups, WEIGHTS), fair(*repeat(X, labels, groups))
    assert_same(weighted, repeated)
    np.testing.assert_allclose(weighted.covariance_, repeated.covariance_, atol=1e-6)
    assert np.abs(weighted.covariance_).max() == pytest.approx(0.01, abs=1e-6)


@pytest.mark.parametrize("scale", [1, 0.1, 1e-9])
@pytest.mark.parametrize("count", [7, 15])
def test_neyman_pearson_weights_repeat_and_drop_rows(count, scale):
    limit = count / WEIGHTS[Y == 0].sum()
    weighted = NeymanPearsonClassifier(limit).fit(X, Y, sample_weight=scale * WEIGHTS)
    assert_same(weighted, NeymanPearsonClassifier(limit).fit(*repeat(X, Y)))
    assert count - WEIGHTS.max() < WEIGHTS[Y == 0] @ weighted.predict(X[Y == 0]) <= count


def test_weights_mean_what_they_do_in_logistic_regression():
    weights = RANDOM.uniform(0, 2, N)
    plain = LogisticRegression(C=1 / (1e-3 * weights.sum()), solver="newton-cholesky", tol=1e-10)
    assert_same(fair(groups=["one group"] * N, weights=weights), plain.fit(X, Y, weights))


@pytest.mark.parametrize(
    ("weights", "words"),
    [(WEIGHTS - 1, "Negative"), (0 * Y, "zero"), (Y, "1 class"), (np.nan, "sample_weight")],
)
def test_wrong_weights_are_named(weights, words):
    with pytest.raises(ValueError, match=words):
        fair(weights=weights)


def test_weights_pass_through_a_pipeline():
    model, expected = FairLogisticRegression(), fair(weights=WEIGHTS)
    pipeline = make_pipeline(FunctionTransformer(), model)
    inputs = {"sensitive_features": NAMES, "sample_weight": WEIGHTS}
    pipeline.fit(X, Y, **{f"fairlogisticregression__{key}": each for key, each in inputs.items()})
    assert_same(model, expected)
    model.fit(X, Y, NAMES)
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=True)
        pipeline.fit(X, Y, **inputs)
    assert_same(model, expected)


def test_log_probabilities_stay_finite_at_large_margins():
    for model in [fair(), NeymanPearsonClassifier().fit(X, Y)]:
        np.testing.assert_allclose(np.exp(model.predict_log_proba(X)), model.predict_proba(X))
        scores = model.decision_function(1e8 * X)
        expected = np.minimum(np.column_stack([-scores, scores]), 0)
        np.testing.assert_allclose(model.predict_log_proba(1e8 * X), expected)


BINS = [-np.inf, -0.5, 0.5, np.inf]
GROUPINGS = {
    "Categorical": pd.Categorical(CODES),
    "unused category": pd.Categorical(CODES, categories=[7, 2, 1, 0]),
    "mixed types": pd.Categorical([[0, 1, "more"][code] for code in CODES]),
    "Series": pd.Series(CODES, dtype="category"),
    "index": pd.CategoricalIndex(CODES),
    "DataFrame": pd.DataFrame({"group": pd.Categorical(CODES)}),
    "cut": pd.cut(AGE, BINS),
    "cut Series": pd.cut(pd.Series(AGE), BINS),
    "intervals": np.asarray(pd.cut(AGE, BINS)),
}


@pytest.mark.parametrize("name", GROUPINGS)
def test_categories_are_groups_as_strings_are(name):
    assert_same(fair(groups=GROUPINGS[name]), fair())


@pytest.mark.parametrize(
    "groups", [pd.cut(AGE, [-1, 0, 1]), pd.array(np.where(Y, NAMES, None), dtype="string")]
)
def test_a_row_in_no_group_is_refused(groups):
    with pytest.raises(ValueError, match="missing"):
        fair(groups=groups)


def labelled(index):
    series = {"y": Y, "groups": NAMES, "weights": WEIGHTS}
    return {"X": pd.DataFrame(X, index)} | {k: pd.Series(v, index) for k, v in series.items()}


@pytest.mark.parametrize("name", ["y", "groups", "weights"])
@pytest.mark.parametrize("index", [IDS, IDS.astype(str)], ids=["numbers", "names"])
def test_rows_in_another_order_are_aligned(index, name):
    inputs = labelled(index)
    assert_same(fair(**inputs | {name: inputs[name].sort_index()}), fair(weights=WEIGHTS))


def test_neyman_pearson_and_score_align_rows_too():
    frame, y, _, weights = labelled(IDS).values()
    model = NeymanPearsonClassifier().fit(frame, y[::-1], weights.sort_index())
    assert_same(model, NeymanPearsonClassifier().fit(X, Y, WEIGHTS))
    accuracy = np.average(model.predict(X) == Y, weights=WEIGHTS)
    assert model.score(frame, y[::-1], weights.sort_index()) == pytest.approx(accuracy)


@pytest.mark.parametrize(
    ("index", "other"),
    [
        (IDS, IDS + 3),
        (IDS.astype(str), (IDS + 3).astype(str)),
        (range(5, N + 5), range(6, N + 6)),
        (range(N), ORDER),
        (ORDER, range(N)),
        (np.delete(np.arange(N + 1), 5), np.delete(np.arange(N + 1), 9)),
        (range(N), ORDER.astype(str)),
        (ORDER // 2, ORDER[::-1] // 2),
    ],
    ids=["numbers", "names", "shifted", "shuffled", "reset", "gaps", "text", "repeated"],
)
def test_labels_that_cannot_be_paired_are_refused(index, other):
    with pytest.raises(ValueError, match="labels of sensitive_features and X differ"):
        fair(**labelled(index) | {"groups": pd.Series(NAMES, other)})


def test_without_labels_on_X_the_others_must_agree():
    with pytest.raises(ValueError, match="labels of sensitive_features and y differ"):
        fair(X, pd.Series(Y, IDS), pd.Series(NAMES, IDS).sort_index())


def test_a_default_index_pairs_by_position():
    assert_same(fair(pd.DataFrame(X, IDS.astype(str)), pd.Series(Y)), fair())
    with pytest.warns(UserWarning, match="paired by position"):
        assert_same(fair(pd.DataFrame(X), pd.Series(Y, IDS)), fair())


@pytest.mark.filterwarnings("ignore:.*paired by position")
@pytest.mark.parametrize(
    ("folds", "index"), [(ShuffleSplit(2, random_state=0), IDS), (KFold(3), range(N))]
)
def test_cross_validation_keeps_rows_together(folds, index):
    options = {"cv": folds, "error_score": "raise", "return_estimator": True}
    params = {"sensitive_features": pd.Categorical(CODES), "sample_weight": pd.Series(WEIGHTS, IDS)}
    frame, y = pd.DataFrame(X, IDS), pd.Series(Y, index)
    fits = cross_validate(FairLogisticRegression(), frame, y, params=params, **options)
    for model, (rows, _) in zip(fits["estimator"], folds.split(X), strict=True):
        assert_same(model, fair(X[rows], Y[rows], NAMES[rows], WEIGHTS[rows]))
    assert np.isfinite(fits["test_score"]).all()


@pytest.mark.parametrize(
    ("place", "own"),
    [
        ("_fair\nFairLogisticRegression", {"max_covariance": 0.01}),
        (
            "_neyman_pearson\nNeymanPearsonClassifier",
            {"max_false_positive_rate": 0.05, "pos_label": None},
        ),
    ],
    ids=["fair", "neyman_pearson"],
)
def test_an_estimator_stored_by_the_first_release_predicts_and_refits(place, own):
    """Such a pickle holds the class's place and these attributes."""
    kind = pickle.loads(f"cacgdjax.sklearn.{place}\n.".encode())
    options = {"l2": 1e-3, "tol": 1e-6, "max_iter": 10_000}
    fitted = {"n_features_in_": 3, "classes_": np.arange(2), "n_iter_": 9}
    coefficients = {"coef_": np.array([[1.0, 0, 0]]), "intercept_": np.zeros(1)}
    model = kind.__new__(kind)
    model.__setstate__(own | options | fitted | coefficients)
    np.testing.assert_array_equal(model.predict_log_proba(X).argmax(axis=1), X[:, 0] > 0)
    inputs = [NAMES, WEIGHTS] if "max_covariance" in own else [WEIGHTS]
    assert_same(model.fit(X, Y, *inputs), kind().fit(X, Y, *inputs))

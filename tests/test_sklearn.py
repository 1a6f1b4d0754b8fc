"""The estimators, beside scikit-learn's own."""

import copy
import inspect

import numpy as np
import pytest
from helpers import atoms, randn
from sklearn import decomposition
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from torchadmm.sklearn import DictionaryLearning, SparseCoder

ATOMS, X = atoms(12, 8).numpy(), randn(40, 8).numpy()


@pytest.mark.parametrize("ours", [SparseCoder, DictionaryLearning])
def test_the_arguments_are_scikit_learns(ours):
    own, theirs = (
        inspect.signature(kind).parameters for kind in (ours, getattr(decomposition, ours.__name__))
    )
    assert list(own) == list(theirs)
    assert all(own[name].default == theirs[name].default for name in own)


@pytest.mark.parametrize("lengths", [1.0, 3.0, np.linspace(0.2, 5, 50)[:, None]], ids=["1", "3", "uneven"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"transform_n_nonzero_coefs": 7, "split_sign": True},
        {"transform_n_nonzero_coefs": 2, "transform_alpha": 0.5, "n_jobs": 1},
        {"transform_algorithm": "lars"},
        {"transform_algorithm": "lars", "transform_n_nonzero_coefs": 5},
        {"transform_algorithm": "threshold"},
        {"transform_algorithm": "threshold", "transform_alpha": 0.4, "positive_code": True},
        {"transform_algorithm": "lasso_lars", "transform_n_nonzero_coefs": 2},
        {"transform_algorithm": "lasso_lars", "transform_alpha": 0.2, "split_sign": True},
        # Its LARS misses the optimum of non-negative codes.
        {"transform_algorithm": "lasso_cd", "transform_alpha": 0.3, "positive_code": True},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error")
def test_the_codes_are_scikit_learns(options, lengths):
    dictionary = atoms(50, 30).numpy() * lengths
    X = randn(9, 30).numpy()
    ours = SparseCoder(dictionary, **options)
    theirs = decomposition.SparseCoder(dictionary, transform_max_iter=10**5, **options)
    codes = ours.transform(X[::-1])
    iterates = options.get("transform_algorithm") == "lasso_cd"
    np.testing.assert_allclose(codes, theirs.transform(X[::-1]), atol=1e-4 if iterates else 1e-9)
    np.testing.assert_allclose(ours.transform(X[::-1][:1]), codes[:1], atol=1e-9)
    np.testing.assert_allclose(ours.inverse_transform(codes), theirs.inverse_transform(codes))
    assert len(ours.fit(X).get_feature_names_out()) == codes.shape[1]
    assert ours.transform(X.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize(
    "options", [{}, {"positive_dict": True, "positive_code": True, "fit_algorithm": "cd"}]
)
def test_learning_reaches_scikit_learns_objective(options):
    settings = {"alpha": 0.3, "max_iter": 20, "random_state": 0, "transform_algorithm": "lasso_cd", **options}
    ours, theirs = (
        kind(6, **settings).fit(abs(X)) for kind in (DictionaryLearning, decomposition.DictionaryLearning)
    )
    assert ours.error_[-1] <= 1.02 * theirs.error_[-1] and ours.n_iter_ == len(ours.error_)
    assert ours.components_.shape == (6, 8) and (np.linalg.norm(ours.components_, axis=1) <= 1 + 1e-12).all()
    assert (ours.components_.min() >= 0) == bool(options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_components": 10, "alpha": 0.3, "transform_n_nonzero_coefs": 3},
        {"n_components": 5, "tol": 0.02, "transform_algorithm": "lasso_lars"},
        {"alpha": 0.5, "transform_algorithm": "lasso_lars", "transform_alpha": 0.1},
        {"n_components": 12, "dict_init": ATOMS, "code_init": np.zeros((40, 12))},
    ],
    ids=lambda options: " ".join(options),
)
def test_learning_takes_scikit_learns_steps(options):
    def results(kind):
        calls = []
        learner = kind(max_iter=7, random_state=0, callback=lambda now: calls.append(now["ii"]), **options)
        codes = learner.fit_transform(X)
        return codes, learner.transform(X), learner.components_, learner.error_, learner.n_iter_, calls

    options = copy.deepcopy(options)  # scikit-learn may write into `dict_init`.
    for ours, theirs in zip(
        *map(results, (DictionaryLearning, decomposition.DictionaryLearning)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_check_estimator():
    # As for scikit-learn's own, `fit_transform` agrees with `transform` only for the lasso.
    check_estimator(DictionaryLearning(3, max_iter=20, transform_algorithm="lasso_lars"), on_skip=None)
    # Its checks bring data of any width, which no fixed dictionary fits. So each must pass with some width.
    runs = [
        check_estimator(SparseCoder(atoms(4, n).numpy()), on_skip=None, on_fail=None)
        for n in (1, 2, 3, 4, 5, 10)
    ]
    failing = [
        results[0]["check_name"]
        for results in zip(*runs, strict=True)
        if all(r["status"] == "failed" for r in results)
    ]
    assert not failing


def test_a_grid_search_over_a_pipeline():
    pipeline = make_pipeline(SparseCoder(ATOMS, transform_algorithm="lasso_lars"), LogisticRegression())
    search = GridSearchCV(pipeline, {"sparsecoder__transform_alpha": [100.0, 0.1]}, cv=2).fit(X, X[:, 0] > 0)
    assert search.best_params_ == {"sparsecoder__transform_alpha": 0.1}


@pytest.mark.parametrize(("name", "value"), [("transform_alpha", 0.5), ("positive_code", True)])
def test_what_matching_pursuit_cannot_use_is_refused_by_name(name, value):
    learner = DictionaryLearning(max_iter=1, fit_algorithm="cd", **{name: value}).fit(X)
    for estimator in (SparseCoder(ATOMS, **{name: value}), learner):
        with pytest.raises(ValueError, match=f"{name} is given.*'lasso_lars'"):
            estimator.transform(X)
        assert estimator.set_params(transform_algorithm="lasso_lars").transform(X).any()

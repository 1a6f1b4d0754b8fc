"""The estimators, beside scikit-learn's own."""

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
    assert [name for name in own if own[name].default != theirs[name].default] == ["transform_algorithm"]


@pytest.mark.parametrize(
    "options",
    [{}, {"transform_alpha": 0.2, "split_sign": True}, {"transform_alpha": 0.3, "positive_code": True}],
)
def test_the_codes_are_scikit_learns(options):
    ours = SparseCoder(ATOMS, **options)
    # Its LARS misses the optimum of non-negative codes.
    algorithm = "lasso_cd" if "positive_code" in options else "lasso_lars"
    theirs = decomposition.SparseCoder(ATOMS, transform_algorithm=algorithm, **options)
    codes = ours.transform(X[::-1])
    np.testing.assert_allclose(codes, theirs.transform(X[::-1]), atol=1e-4)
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


def test_check_estimator():
    check_estimator(DictionaryLearning(3, max_iter=3), on_skip=None)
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
    pipeline = make_pipeline(SparseCoder(ATOMS), LogisticRegression())
    search = GridSearchCV(pipeline, {"sparsecoder__transform_alpha": [100.0, 0.1]}, cv=2).fit(X, X[:, 0] > 0)
    assert search.best_params_ == {"sparsecoder__transform_alpha": 0.1}


def test_lars_is_refused_by_name():
    for estimator in (SparseCoder(ATOMS), DictionaryLearning()):
        with pytest.raises(ValueError, match="'lars', which is not served"):
            estimator.set_params(transform_algorithm="lars").fit(X)
    with pytest.warns(UserWarning, match="transform_n_nonzero_coefs"):
        SparseCoder(ATOMS, transform_n_nonzero_coefs=2).transform(X)

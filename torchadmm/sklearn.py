"""scikit-learn's `SparseCoder` and `DictionaryLearning`, on `BPDN`. Change the import, and keep the rest.

`"lasso_lars"` and `"lasso_cd"` are the same exact solve of `min ½‖x − code·dictionary‖² + alpha·‖code‖₁`, and
`"omp"` is the solver `OMP`. What `BPDN` has no method for goes to scikit-learn's own `sparse_encode`.
"""

from typing import Any

import numpy as np
import torch

try:
    from sklearn import decomposition
    from sklearn.base import BaseEstimator
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.extmath import svd_flip
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torchadmm.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

from .core.checks import check_choice, check_count, check_number
from .layers.bpdn import BPDN
from .model.solvers import OMP

__all__ = ["DictionaryLearning", "SparseCoder"]

LASSO = ("lasso_lars", "lasso_cd")
FLOATS = [np.float64, np.float32]
# An atom with less than this share of the largest usage is drawn anew.
UNUSED = 1e-12
# Atoms whose lengths differ by less than this share were normalised, perhaps in float32.
SAME_LENGTH = 1e-5


def _tensor(values: np.ndarray, dtype: np.dtype) -> torch.Tensor:
    """The values as a tensor. NumPy calls a reversed single row contiguous, but torch refuses its stride."""
    is_plain = min(values.strides, default=0) >= 0
    return torch.from_numpy(np.require(values, dtype, ["C", "W"]) if is_plain else np.array(values, dtype))


def _lasso(X: np.ndarray, dictionary: np.ndarray, alpha: float, positive: bool) -> np.ndarray:
    if alpha == 0 and not positive:
        return np.linalg.lstsq(dictionary.T, X.T, rcond=None)[0].T.astype(X.dtype)
    atoms = _tensor(dictionary, X.dtype)
    layer = BPDN.from_dictionary(atoms, float(alpha), nonnegative=bool(positive), exact=True)
    return layer(_tensor(X, X.dtype)).numpy()


def _pursuit(X: np.ndarray, dictionary: np.ndarray, nonzeros: int | None) -> np.ndarray:
    if nonzeros is None:
        nonzeros = min(max(X.shape[1] // 10, 1), len(dictionary))
    lengths = np.linalg.norm(dictionary, axis=1)
    if np.ptp(lengths) > SAME_LENGTH * lengths.max():
        # scikit-learn's pursuit prefers long atoms, and `OMP` does not.
        return decomposition.sparse_encode(X, dictionary, algorithm="omp", n_nonzero_coefs=nonzeros)
    layer = BPDN.from_dictionary(_tensor(dictionary, X.dtype), solver=OMP(int(nonzeros)))
    return layer(_tensor(X, X.dtype)).numpy()


class _Coder(BaseEstimator):
    """What both estimators do with their atoms. Each inherits its arguments from scikit-learn's class."""

    def _check_options(self) -> None:
        check_choice("transform_algorithm", self.transform_algorithm, (*LASSO, "lars", "omp", "threshold"))
        if self.transform_alpha is not None:
            check_number("transform_alpha", self.transform_alpha)
        if self.transform_n_nonzero_coefs is not None:
            check_count("transform_n_nonzero_coefs", self.transform_n_nonzero_coefs)

    def _encode(self, X: Any, usual_alpha: float) -> np.ndarray:
        dictionary = self._atoms()
        self._check_options()
        X = validate_data(self, X, reset=False, dtype=FLOATS)
        _check_features(self, X, dictionary)
        algorithm = self.transform_algorithm
        nonzeros = self.transform_n_nonzero_coefs
        positive = bool(self.positive_code)
        alpha = usual_alpha if self.transform_alpha is None else self.transform_alpha
        if algorithm in LASSO:
            code = _lasso(X, dictionary, alpha, positive)
        elif algorithm != "omp":
            code = decomposition.sparse_encode(
                X, dictionary, algorithm=algorithm, n_nonzero_coefs=nonzeros, alpha=alpha, positive=positive
            )
        elif positive or (self.transform_alpha is not None and nonzeros is None):
            raise ValueError(
                f"{'positive_code' if positive else 'transform_alpha'} is given, but transform_algorithm is "
                "'omp', which cannot use it; pass transform_algorithm='lasso_lars', or leave it out"
            )
        else:
            code = _pursuit(X, dictionary, nonzeros)
        return self._split(code.astype(X.dtype, copy=False))

    def _split(self, code: np.ndarray) -> np.ndarray:
        return np.hstack([code.clip(min=0), (-code).clip(min=0)]) if self.split_sign else code

    @property
    def _n_features_out(self) -> int:
        return len(self._atoms()) * (1 + bool(self.split_sign))

    def inverse_transform(self, X: Any) -> np.ndarray:
        dictionary = self._atoms()
        code = check_array(X, dtype=FLOATS)
        count = len(dictionary)
        if code.shape[1] != (wanted := self._n_features_out):
            raise ValueError(f"the code has {code.shape[1]} components, and this dictionary needs {wanted}")
        return (code[:, :count] - code[:, count:] if self.split_sign else code) @ dictionary


def _check_features(estimator: _Coder, X: np.ndarray, dictionary: np.ndarray) -> None:
    if X.shape[1] != dictionary.shape[1]:
        raise ValueError(
            f"X has {X.shape[1]} features, but {type(estimator).__name__} is expecting {dictionary.shape[1]} "
            f"features as input, for a dictionary of shape {dictionary.shape}"
        )


class SparseCoder(_Coder, decomposition.SparseCoder):
    """Codes for a `dictionary` of shape `(n_components, n_features)`.

    By default they are matching pursuit's, with `n_features // 10` non-zeros. The lasso's `transform_alpha`
    defaults to 1.
    """

    def _atoms(self) -> np.ndarray:
        return check_array(self.dictionary, dtype=FLOATS, input_name="dictionary")

    def transform(self, X: Any, y: Any = None) -> np.ndarray:
        return self._encode(X, 1.0)


class DictionaryLearning(_Coder, decomposition.DictionaryLearning):
    """Minimises the lasso's objective over atoms of at most unit norm too, by turns on the whole data.

    After `fit` it has `components_`, `error_` with each iteration's objective, and `n_iter_`.
    """

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("fit_algorithm", self.fit_algorithm, ("lars", "cd"))
        check_number("alpha", self.alpha)
        check_number("tol", self.tol)
        check_count("max_iter", self.max_iter, low=0)
        if self.n_components is not None:
            check_count("n_components", self.n_components)

    def fit_transform(self, X: Any, y: Any = None) -> np.ndarray:
        """Learn the atoms, and return the last iteration's codes. These are the lasso's, at `alpha`."""
        self._check_options()
        X = validate_data(self, X, dtype=FLOATS)
        random = check_random_state(self.random_state)
        atoms = self._first_atoms(X)
        code = _lasso(X, atoms, self.alpha, self.positive_code)
        self.error_: list[float] = []
        for done in range(self.max_iter):
            if done:
                code = _lasso(X, atoms, self.alpha, self.positive_code)
            self._update(atoms, code, X, random)
            misfit = np.square(X - code @ atoms).sum(dtype=np.float64) / 2
            self.error_.append(float(misfit + self.alpha * np.abs(code).sum(dtype=np.float64)))
            if self.verbose:
                print(f"Iteration {done + 1}: objective {self.error_[-1]:.6g}")
            if done and self.error_[-2] - self.error_[-1] < self.tol * self.error_[-1]:
                break
            if self.callback is not None and done % 5 == 0:
                self.callback({"ii": done, "dictionary": atoms, "code": code, "errors": self.error_})
        self.components_ = atoms
        self.n_iter_ = len(self.error_)
        return self._split(code)

    def _atoms(self) -> np.ndarray:
        check_is_fitted(self)
        return self.components_

    def _first_atoms(self, X: np.ndarray) -> np.ndarray:
        """`dict_init`, or the scaled singular vectors. Exact codes have no use for `code_init`."""
        if self.dict_init is None:
            left, sizes, right = np.linalg.svd(X, full_matrices=False)
            given = sizes[:, None] * svd_flip(left, right)[1]
        else:
            _check_features(self, X, given := check_array(self.dict_init, input_name="dict_init"))
        atoms = np.zeros((self.n_components or X.shape[1], X.shape[1]), X.dtype)
        atoms[: len(given)] = given[: len(atoms)]
        return atoms

    def _update(self, atoms: np.ndarray, code: np.ndarray, X: np.ndarray, random: Any) -> None:
        """Each atom in turn becomes the best for these codes (Mairal et al., 2010)."""
        gram = code.T @ code
        targets = code.T @ X
        for k, usage in enumerate(gram.diagonal()):
            if usage > UNUSED * gram.diagonal().max():
                atom = atoms[k] + (targets[k] - gram[k] @ atoms) / usage
            else:
                code[:, k] = 0
                atom = X[random.choice(len(X))]
                atom = atom + random.normal(0, 0.01 * (atom.std() or 1), len(atom))
                atom /= np.linalg.norm(atom)
            atom = atom.clip(min=0) if self.positive_dict else atom
            atoms[k] = atom / max(np.linalg.norm(atom), 1)

    def transform(self, X: Any) -> np.ndarray:
        """The codes of `transform_algorithm` on the learned atoms. `transform_alpha` defaults to `alpha`."""
        return self._encode(X, self.alpha)

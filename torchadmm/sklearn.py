"""scikit-learn's `SparseCoder` and `DictionaryLearning`, on `BPDN`. Change the import, and keep the rest.

By default both solve the lasso, `min ½‖x − code·dictionary‖² + alpha·‖code‖₁`, exactly. So `"lasso_lars"` and
`"lasso_cd"` are the same here, and `transform_max_iter` has no effect. `"omp"` and `"threshold"` are served
too. torch's threads stand for `n_jobs`.
"""

import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.extmath import svd_flip
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torchadmm.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

from .core.checks import check_choice, check_count, check_number
from .core.settings import OMP
from .layers.bpdn import BPDN

__all__ = ["DictionaryLearning", "SparseCoder"]

LASSO = ("lasso_lars", "lasso_cd")
FLOATS = [np.float64, np.float32]
# An atom with less than this share of the largest usage is drawn anew.
UNUSED = 1e-12


def _tensor(values: np.ndarray, dtype: np.dtype) -> torch.Tensor:
    """NumPy calls a single row contiguous whatever its stride, and torch takes no negative one."""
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
    layer = BPDN.from_dictionary(_tensor(dictionary, X.dtype), solver=OMP(int(nonzeros)))
    return layer(_tensor(X, X.dtype)).numpy()


def _threshold(X: np.ndarray, dictionary: np.ndarray, alpha: float, positive: bool) -> np.ndarray:
    correlation = X @ dictionary.astype(X.dtype).T
    code = correlation - correlation.clip(-alpha, alpha)
    return code.clip(min=0) if positive else code


class _Coder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    def _check_options(self) -> None:
        algorithm, nonzeros = self.transform_algorithm, self.transform_n_nonzero_coefs
        if algorithm == "lars":
            raise ValueError(
                "transform_algorithm is 'lars', which is not served; pass 'omp' for a chosen number of "
                "non-zeros, or use sklearn.decomposition for it"
            )
        check_choice("transform_algorithm", algorithm, (*LASSO, "omp", "threshold"))
        if algorithm == "omp" and self.positive_code:
            raise ValueError(
                "Positive constraint not supported for 'omp' coding method. scikit-learn refuses it too; "
                "torchadmm.BPDN takes nonnegative=True with solver=OMP(nonzeros)"
            )
        if self.transform_alpha is not None:
            check_number("transform_alpha", self.transform_alpha)
        if nonzeros is not None and algorithm == "omp":
            check_count("transform_n_nonzero_coefs", nonzeros)
        if nonzeros is not None and algorithm in LASSO and self.transform_alpha is None:
            warnings.warn(
                "transform_n_nonzero_coefs is for 'omp', and the lasso ignores it. Pass "
                "transform_algorithm='omp', or transform_alpha.",
                stacklevel=4,
            )

    def _encode(self, X: Any, dictionary: np.ndarray, usual_alpha: float) -> np.ndarray:
        self._check_options()
        X = validate_data(self, X, reset=False, dtype=FLOATS)
        _check_features(self, X, dictionary)
        if self.transform_algorithm == "omp":
            return self._split(_pursuit(X, dictionary, self.transform_n_nonzero_coefs))
        alpha = usual_alpha if self.transform_alpha is None else self.transform_alpha
        if self.transform_algorithm == "threshold":
            return self._split(_threshold(X, dictionary, alpha, self.positive_code))
        code = _lasso(X, dictionary, alpha, self.positive_code)
        if self.transform_alpha is None and X.any() and not code.any():
            warnings.warn(
                f"Every code is zero. The default here is the lasso, with alpha={alpha:g}, where "
                "scikit-learn's is OMP. Pass transform_algorithm='omp', or a smaller transform_alpha.",
                stacklevel=4,
            )
        return self._split(code)

    def _split(self, code: np.ndarray) -> np.ndarray:
        return np.hstack([code.clip(min=0), (-code).clip(min=0)]) if self.split_sign else code

    def _decode(self, code: Any, dictionary: np.ndarray) -> np.ndarray:
        code, count = check_array(code, dtype=FLOATS), len(dictionary)
        if code.shape[1] != (wanted := count * (1 + bool(self.split_sign))):
            raise ValueError(f"the code has {code.shape[1]} components, and this dictionary needs {wanted}")
        return (code[:, :count] - code[:, count:] if self.split_sign else code) @ dictionary

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _check_features(estimator: _Coder, X: np.ndarray, dictionary: np.ndarray) -> None:
    if X.shape[1] != dictionary.shape[1]:
        raise ValueError(
            f"X has {X.shape[1]} features, but {type(estimator).__name__} is expecting {dictionary.shape[1]} "
            f"features as input, for a dictionary of shape {dictionary.shape}"
        )


class SparseCoder(_Coder):
    """Codes for a `dictionary` of shape `(n_components, n_features)`. `transform_alpha` defaults to 1."""

    def __init__(
        self,
        dictionary: Any,
        *,
        transform_algorithm: str = "lasso_lars",
        transform_n_nonzero_coefs: int | None = None,
        transform_alpha: float | None = None,
        split_sign: bool = False,
        n_jobs: int | None = None,
        positive_code: bool = False,
        transform_max_iter: int = 1000,
    ) -> None:
        self.dictionary, self.transform_algorithm = dictionary, transform_algorithm
        self.transform_n_nonzero_coefs, self.transform_alpha = transform_n_nonzero_coefs, transform_alpha
        self.split_sign, self.n_jobs = split_sign, n_jobs
        self.positive_code, self.transform_max_iter = positive_code, transform_max_iter

    def _atoms(self) -> np.ndarray:
        return check_array(self.dictionary, dtype=FLOATS, input_name="dictionary")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Checks the input. Nothing is learned."""
        self._check_options()
        _check_features(self, validate_data(self, X), self._atoms())
        self.n_components_ = len(self.dictionary)
        return self

    def transform(self, X: Any, y: Any = None) -> np.ndarray:
        return self._encode(X, self._atoms(), 1.0)

    def inverse_transform(self, X: Any) -> np.ndarray:
        return self._decode(X, self._atoms())

    @property
    def _n_features_out(self) -> int:
        return len(self.dictionary) * (1 + bool(self.split_sign))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


class DictionaryLearning(_Coder):
    """Minimises the lasso's objective over atoms of at most unit norm too, by turns on the whole data.

    After `fit` it has `components_`, `error_` with each iteration's objective, and `n_iter_`.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        alpha: float = 1,
        max_iter: int = 1000,
        tol: float = 1e-8,
        fit_algorithm: str = "lars",
        transform_algorithm: str = "lasso_lars",
        transform_n_nonzero_coefs: int | None = None,
        transform_alpha: float | None = None,
        n_jobs: int | None = None,
        code_init: Any = None,
        dict_init: Any = None,
        callback: Callable[[dict[str, Any]], Any] | None = None,
        verbose: bool = False,
        split_sign: bool = False,
        random_state: Any = None,
        positive_code: bool = False,
        positive_dict: bool = False,
        transform_max_iter: int = 1000,
    ) -> None:
        self.n_components, self.alpha, self.max_iter, self.tol = n_components, alpha, max_iter, tol
        self.fit_algorithm, self.transform_algorithm = fit_algorithm, transform_algorithm
        self.transform_n_nonzero_coefs, self.transform_alpha = transform_n_nonzero_coefs, transform_alpha
        self.n_jobs, self.code_init, self.dict_init, self.callback = n_jobs, code_init, dict_init, callback
        self.verbose, self.split_sign, self.random_state = verbose, split_sign, random_state
        self.positive_code, self.positive_dict = positive_code, positive_dict
        self.transform_max_iter = transform_max_iter

    def _check_options(self) -> None:
        super()._check_options()
        check_choice("fit_algorithm", self.fit_algorithm, ("lars", "cd"))
        check_number("alpha", self.alpha)
        check_number("tol", self.tol)
        check_count("max_iter", self.max_iter, low=0)
        if self.n_components is not None:
            check_count("n_components", self.n_components)

    def fit(self, X: Any, y: Any = None) -> Self:
        self._check_options()
        X, random = validate_data(self, X, dtype=FLOATS), check_random_state(self.random_state)
        atoms, self.error_ = self._first_atoms(X), list[float]()
        for _ in range(self.max_iter):
            code = _lasso(X, atoms, self.alpha, self.positive_code)
            self._update(atoms, code, X, random)
            misfit = np.square(X - code @ atoms).sum(dtype=np.float64) / 2
            self.error_.append(float(misfit + self.alpha * np.abs(code).sum(dtype=np.float64)))
            if self.verbose:
                print(f"Iteration {len(self.error_)}: objective {self.error_[-1]:.6g}")
            if len(self.error_) > 1 and self.error_[-2] - self.error_[-1] <= self.tol * self.error_[-1]:
                break
            if self.callback is not None and len(self.error_) % 5 == 1:
                self.callback(
                    {"ii": len(self.error_) - 1, "dictionary": atoms, "code": code, "errors": self.error_}
                )
        self.components_, self.n_iter_ = atoms, len(self.error_)
        return self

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
        gram, targets = code.T @ code, code.T @ X
        for k, usage in enumerate(gram.diagonal()):
            if usage > UNUSED * gram.diagonal().max():
                atom = atoms[k] + (targets[k] - gram[k] @ atoms) / usage
            else:
                atom, code[:, k] = X[random.choice(len(X))], 0
                atom = atom + random.normal(0, 0.01 * (atom.std() or 1), len(atom))
                atom /= np.linalg.norm(atom)
            atom = atom.clip(min=0) if self.positive_dict else atom
            atoms[k] = atom / max(np.linalg.norm(atom), 1)

    def transform(self, X: Any) -> np.ndarray:
        """`transform_alpha` defaults to `alpha`."""
        check_is_fitted(self)
        return self._encode(X, self.components_, self.alpha)

    def inverse_transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._decode(X, self.components_)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_) * (1 + bool(self.split_sign))

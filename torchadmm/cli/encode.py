"""Code pictures, writing one .npz file for each."""

import argparse
import json
import time
from contextlib import suppress
from pathlib import Path

import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from ..core import ranks
from ..files.archive import FileError, NewerFormat
from ..files.atomic import remove_unfinished
from ..files.codes import (
    DICTIONARY_NAME,
    Header,
    dictionary_name,
    read_header,
    read_headers,
    store_dictionary,
    write_codes,
    write_compact,
)
from ..files.dictionary import default_dictionary, dictionary_hash, load_dictionary
from ..files.stamp import Provenance
from ..images import quality
from ..images.picture import Picture, filled
from ..images.reading import is_colour, read_picture
from ..images.windowed import Coding, code_picture
from ..layers.cbpdn import CBPDN
from ..model.solvers import ADMM
from ..monitoring.event_log import event_log
from ..monitoring.tensorboard import TensorBoardHook, logged_in_full
from . import common, dashboard
from .common import CommandError, complain, number
from .outputs import Outputs, file_hash, origin_hash
from .report import REPORT, note_in_journal, read_journals, retire_report, upgrade_journals, write_report
from .sources import Source, find_pictures
from .summary import Tally, print_summary

SETTINGS: tuple[str, ...] = ("lmbda", "rtol", "max_iter", "penalty", "rho")
SHIPPED = {"grey": 1, "gray": 1, "colour": 3, "color": 3}
LARGEST_LOGGED_SIDE = 1024
# A picture whose λmax is below this is flat but for rounding, and needs no codes.
BLANK = 1e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for the codes: a/b.jpg becomes DIR/a/b.jpg.npz",
    )
    parser.add_argument(
        "--dictionary",
        type=Path,
        metavar="FILE",
        help="a file of filters (.npz, .npy or .pt), or `colour` or `grey` for the shipped filters "
        "(default: the filters of the codes in DIR, or else colour if any picture has colour)",
    )
    common.add_picture_arguments(parser, common.DEFAULT_LMBDA)
    parser.set_defaults(lmbda=None)
    parser.add_argument(
        "--psnr",
        type=number(float, below=120),
        metavar="DB",
        help="write small files of this quality, in place of --lmbda; 30 is rough and 40 is fine",
    )
    parser.add_argument(
        "--rtol",
        type=number(float, below=1),
        metavar="X",
        help=f"the solver's relative tolerance (default: {ADMM.rtol:g}, or {quality.RTOL:g} with --psnr)",
    )
    parser.add_argument(
        "--max-iter",
        type=number(int),
        default=ADMM.max_iter,
        metavar="N",
        help="the most iterations of the solver, ADMM (default: %(default)d)",
    )
    parser.add_argument(
        "--penalty",
        choices=common.POLICIES,
        default="default",
        help="the rule that tunes ADMM's penalty, rho",
    )
    parser.add_argument(
        "--rho",
        type=number(float),
        metavar="X",
        help="ADMM's starting penalty (default: chosen for each picture)",
    )


def _settle(arguments: argparse.Namespace) -> dict[str, object]:
    """Fill in the defaults that depend on `--psnr`. Returns every option that changes the codes."""
    names = SETTINGS
    if arguments.psnr is None:
        arguments.lmbda = arguments.lmbda or common.DEFAULT_LMBDA
        arguments.rtol = arguments.rtol or ADMM.rtol
    elif arguments.lmbda is None:
        names = ("psnr", *SETTINGS[1:])
        arguments.rtol = arguments.rtol or quality.RTOL
    else:
        raise CommandError("--psnr chooses λ for itself; leave out --lmbda or --psnr")
    return {name: getattr(arguments, name) for name in names}


def _dictionary(arguments: argparse.Namespace, sources: list[Source]) -> Tensor:
    """The given dictionary, or else the output folder's, or else the shipped one that suits the pictures."""
    if (given := arguments.dictionary) is not None:
        is_shipped = str(given) in SHIPPED and not given.is_file()
        return default_dictionary(SHIPPED[str(given)]) if is_shipped else load_dictionary(given)
    stored = {path.name for path in arguments.out.glob("*.npz") if DICTIONARY_NAME.fullmatch(path.name)}
    if len(stored) > 1:
        stored = {
            dictionary_name(header.dictionary_sha256) for header in read_headers(arguments.out).values()
        }
    if len(stored) == 1:
        with suppress(FileError):
            return load_dictionary(arguments.out / stored.pop())
    has_colour = any(
        is_colour(source.path, arguments.max_megapixels) for source in sources if not source.problem
    )
    return default_dictionary(3 if has_colour else 1)


class Encoder:
    """One rank's run of `encode`: the layer, the output folder, and a tally of the work."""

    def __init__(self, arguments: argparse.Namespace, sources: list[Source]) -> None:
        self.arguments = arguments
        self.out = arguments.out
        self.tally = Tally()
        self.options = _settle(arguments)
        plain = arguments.psnr is None
        device = common.usable_device(arguments.device)
        self.dictionary = _dictionary(arguments, sources)
        self.hash = dictionary_hash(self.dictionary)
        common.prepare_folders(self.out, arguments.logdir)

        policy = common.POLICIES[arguments.penalty]
        solver = ADMM(
            policy, arguments.rho, arguments.max_iter, arguments.rtol, on_failure="ignore", verify=plain
        )
        filters = self.dictionary if plain else quality.even_atoms(self.dictionary)[0]
        self.layer = CBPDN.from_dictionary(filters.to(device), solver=solver)
        self.hook = None
        if arguments.logdir is not None and ranks.leads():
            dashboard.speak_of_flags(arguments.logdir, to_quality=not plain)
            self.hook = TensorBoardHook(arguments.logdir, "encode")
            self.layer.register_iteration_hook(self.hook)
        self.outputs = Outputs(self.out, (".npz",), self._provenance)
        if ranks.leads():
            retire_report(self.out)
            upgrade_journals(self.out)
        ranks.gather(None)  # No rank writes before all have chosen the dictionary.
        self.has_stored_dictionary = False
        self.journal = read_journals(self.out)

    def encode(self, source: Source) -> None:
        """Code a picture, unless its code file is whole and up to date."""
        if source.problem:
            raise FileError(source.path, source.problem)
        started = time.perf_counter()
        digest = file_hash(source.path)
        ours = Provenance("encode", digest, origin_hash(source.path, self.out))
        name = self.outputs.claim(source.name, ours)
        self.tally.names.append(name)
        with suppress(FileError):
            earlier = read_header(self.out / f"{name}.npz", verify=True)
            if (earlier.settings, earlier.dictionary_sha256) == (
                self._settings(earlier.bit_depth),
                self.hash,
            ):
                self._store_dictionary()
                if (entry := self.journal.get(name)) and entry["origin"] != ours.origin:  # It has moved.
                    note_in_journal(self.out, ranks.rank(), name, source.path, entry.get("seconds", ""))
                self.tally.current += 1
                return
        picture = read_picture(source.path, self.arguments.max_megapixels)
        picture = picture._replace(pixels=filled(picture.pixels))
        self._say_how_it_was_read(source.path, picture)
        if self.hook is not None:
            self.hook._subject = source.name
        parts = None
        if (target := self.arguments.psnr) is None:
            lmbda = self.arguments.lmbda * picture.white
            coding = code_picture(self.layer, picture.pixels, lmbda)
            self._check_codes(source.path, coding, picture.white)
            psnr = picture.psnr(coding.reconstruction)
        else:
            lmbda = quality.lmbda_for(target, picture)
            coding, (psnr, parts) = quality.code_to_quality(self.layer, self.dictionary, picture, target)
            _check_quality(source.path, picture.bit_depth, psnr, target)
        channels, height, width = picture.pixels.shape
        header = Header(
            source=source.name,
            source_sha256=digest,
            dictionary_sha256=self.hash,
            settings=self._settings(picture.bit_depth),
            lmbda=lmbda,
            channels=channels,
            height=height,
            width=width,
            bit_depth=picture.bit_depth,
            iterations=coding.iterations,
            status="converged" if coding.converged else "max_iter",
            nonzeros=len(coding.codes.values() if parts is None else parts.codes.levels),
            psnr=psnr,
        )
        self._store_dictionary()
        note_in_journal(self.out, ranks.rank(), name, source.path, round(time.perf_counter() - started, 3))
        with self.outputs.writing(name, ours) as files:
            if parts is None:
                write_codes(files[".npz"], header, coding.codes, coding.smooth, picture.units)
            else:
                write_compact(files[".npz"], header, parts, coding.codes.shape, picture.units)
        if self.hook is not None and logged_in_full(self.tally.coded):
            self._log_pictures(picture.white, original=picture.pixels, reconstruction=coding.reconstruction)
        self.tally.coded += 1
        self.tally.solve_seconds += coding.solve_seconds

    def _settings(self, bit_depth: int) -> str:
        """The settings that change a picture's codes, as JSON. A 16-bit picture adds its rule of range."""
        return json.dumps(self.options | {"range": "usual"} if bit_depth == 16 else self.options)

    def _say_how_it_was_read(self, path: Path, picture: Picture) -> None:
        """Tell the user of an unusual range, and of all that the codes will not keep."""
        if picture.white < 1:
            bits = round(picture.white * 65535).bit_length()
            complain(f"{path}: it uses {bits} of its 16 bits, so λ and the PSNR count against those")
        elif picture.units is not None:
            ranges = "; ".join(map(str, dict.fromkeys(picture.units.ranges)))
            complain(f"{path}: its usual values are {ranges}, so λ and the PSNR count against that")
        if picture.extras.pages > 1:
            complain(f"{path}: only the first of its {picture.extras.pages} pages is coded")
        if picture.alpha is not None:
            complain(f"{path}: its transparency is not kept; it is coded as it looks on white")
        if picture.bands is not None:
            coded = len(picture.pixels)
            total = coded + len(picture.bands)
            complain(f"{path}: {coded} of its {total} bands are coded; the later ones are left out")
        if picture.is_converted:
            complain(f"{path}: its colours are converted to sRGB, and the PSNR counts against those")
        self.tally.not_kept += picture.extras.names()
        if (layout := picture.layout) is not None:
            if "colormap" in layout.options:
                self.tally.not_kept.append("colour table")
            if layout.needs_tiff:
                self.tally.not_kept.append("calibration or geographic tags")

    def _check_codes(self, path: Path, coding: Coding, white: float) -> None:
        """Refuse codes that overflowed, and say so if λ left none."""
        values = coding.codes.values()
        if not values.isfinite().all():
            raise FileError(path, "the solve overflowed; scale the dictionary down")
        if not len(values) and (largest := coding.lmbda_max / white) > BLANK:
            complain(
                f"{path}: all its codes are zero at --lmbda {self.arguments.lmbda:g}, which leaves "
                f"only its smooth part; pass a value below {largest:.3g}"
            )

    def _provenance(self, path: Path) -> Provenance | None:
        """What a code file was made from, or None for any other file."""
        try:
            header = read_header(path)
        except NewerFormat as error:
            raise FileError(path, f"{path.name} is left alone, as {error.cause}") from error
        except FileError:
            return None
        entry = self.journal.get(path.relative_to(self.out).with_suffix("").as_posix(), {})
        return Provenance("encode", header.source_sha256, entry.get("origin", ""))

    def _store_dictionary(self) -> None:
        if not self.has_stored_dictionary:
            common.note_kept(store_dictionary(self.out, self.dictionary))
            self.has_stored_dictionary = True

    def _log_pictures(self, white: float, **pictures: Tensor) -> None:
        log = event_log(self.arguments.logdir)
        for name, pixels in pictures.items():
            small = F.avg_pool2d(pixels, -(-max(pixels.shape[1:]) // LARGEST_LOGGED_SIDE), ceil_mode=True)
            log.writer.add_image(f"encode/{name}", (small / white).clamp(0, 1), log.steps["encode/per_call"])
        log.writer.flush()


def _check_quality(path: Path, bit_depth: int, reached: float, target: float) -> None:
    """Refuse a PSNR below the target, and say so if it lies far above."""
    if not reached >= target:
        raise FileError(path, f"its {bit_depth} bits hold only {reached:.1f} dB of it; lower --psnr")
    if reached > target + quality.MOST:
        complain(f"{path}: it gets {reached:.1f} dB, as no coarser coding lands nearer to {target:g}")


def run(arguments: argparse.Namespace) -> int:
    began = time.time()
    sources, others = find_pictures(arguments.paths, leave_out=arguments.out)
    with ranks.joined():
        encoder = Encoder(arguments, sources)
        failures: dict[str, str] = {}
        own = sources[ranks.rank() :: ranks.world_size()]
        for source in tqdm(
            own,
            "coding" if ranks.world_size() == 1 else "coding on rank 0",
            unit="picture",
            disable=not ranks.leads(),
        ):
            with common.failing_alone(source.path, source.name, failures):
                encoder.encode(source)
        tally = encoder.tally.over_ranks()
        failures = {name: cause for each in ranks.gather(failures) for name, cause in each.items()}
        if ranks.leads():
            remove_unfinished(arguments.out, before=began)
            names = set(tally.names) - set(failures)
            rows = [row for row in write_report(arguments.out, failures) if row["file"] in names]
            print_summary(tally, rows, len(failures), others, time.time() - began, arguments.psnr is not None)
            print(f"Report: {arguments.out / REPORT}")
            if encoder.hook is not None:
                dashboard.log_folder(arguments.logdir, rows, failures)
                common.print_tensorboard_command(arguments.logdir)
        ranks.gather(None)  # torchrun stops every rank as soon as one exits with a failure.
    return 1 if failures else 0

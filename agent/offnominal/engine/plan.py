"""Lays a configuration out as columns, and as stages in the order in which they run."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from offnominal.blocks.base import Block, Model
from offnominal.config import Config
from offnominal.config.plant import names_in
from offnominal.config.sections import Alarm, Hint
from offnominal.engine.advice import AdviceStage, Entry
from offnominal.engine.blocks import BlockStage, FormulaStage, applies_column
from offnominal.engine.past import PastStage
from offnominal.engine.stage import Stage
from offnominal.errors import ConfigError
from offnominal.formula import Formula, apply, constant, signal
from offnominal.formula.postfix import LookBack
from offnominal_kernels import Floats


@dataclass(frozen=True)
class Join:
    """Brings columns of another scan into a scan's table."""

    source: str
    columns: Sequence[int]


class Plan:
    def __init__(self, config: Config, models: Mapping[str, Model], joined: bool) -> None:
        self._config = config
        self.columns: dict[str, int] = {}
        self.scan_of: dict[str, str] = {}
        self.steps: list[tuple[str, Stage | Join]] = []
        self.blocks: dict[str, Block] = {}
        self.block_stages: dict[str, BlockStage] = {}
        self.advice: dict[str, tuple[AdviceStage, int]] = {}
        """Each alarm's and hint's stage, and its row there."""
        self.explainers: dict[str, Callable[[Floats], str]] = {}
        """For each alarm and hint, what the blocks behind it say about a row of the table."""
        self.look_backs: dict[str, PastStage] = {}
        """By the name of their column."""
        self._present: set[tuple[str, str]] = set()

        for scan, tags in config.tags_of.items():
            self._allot(scan, tags)
        for name in config.blocks:
            self._add_block(name, models)
        self._add_advice(config.alarms)
        self._add_advice(config.hints)
        self.signals = [name for name in self.columns if ":" not in name and name not in self.look_backs]
        values = {f"publish:{name}": entry.value for name, entry in config.publish.items()}
        for scan, names in self._by_scan({name: [value] for name, value in values.items()}).items():
            self._add_formulas(scan, {name: values[name] for name in names})
        if joined:
            self._bring(next(iter(config.scans)), [*self.signals, *self.look_backs])

    def _allot(self, scan: str, names: Iterable[str]) -> None:
        for name in names:
            self.columns[name], self.scan_of[name] = len(self.columns), scan

    def _bring(self, scan: str, names: Iterable[str]) -> None:
        missing: dict[str, list[int]] = {}
        for name in names:
            if self.scan_of[name] != scan and (scan, name) not in self._present:
                self._present.add((scan, name))
                missing.setdefault(self.scan_of[name], []).append(self.columns[name])
        self.steps += [(scan, Join(source, columns)) for source, columns in missing.items()]

    def _bring_for(self, scan: str, formulas: Iterable[Formula]) -> None:
        """See that the scan's table has all that the formulas read, their look-backs included."""
        names = []
        for formula in formulas:
            for call in formula.look_backs:
                if call.name not in self.look_backs:
                    self._add_look_back(call)
            names += [*formula.names, *(call.name for call in formula.look_backs)]
        self._bring(scan, names)

    def _add_look_back(self, call: LookBack) -> None:
        """On the scan of its own argument, where a sample is a new value and not a repeat."""
        (scan,) = self._by_scan({call.name: [call.argument]})
        self._bring_for(scan, [call.argument])
        self._allot(scan, [call.name])
        self.look_backs[call.name] = PastStage(call, self._config.scans[scan].period, self.columns)
        self.steps.append((scan, self.look_backs[call.name]))

    def _by_scan(self, entries: Mapping[str, Sequence[Formula]]) -> dict[str, list[str]]:
        """Each entry goes to the scan of its fastest signal."""
        found: dict[str, list[str]] = {}
        for name, formulas in entries.items():
            scans = {self.scan_of[signal] for signal in names_in(formulas)}
            found.setdefault(next(s for s in self._config.scans if s in scans or not scans), []).append(name)
        return found

    def _add_formulas(self, scan: str, formulas: Mapping[str, Formula]) -> None:
        self._bring_for(scan, formulas.values())
        self._allot(scan, formulas)
        self.steps.append((scan, FormulaStage(formulas, self.columns)))

    def _add_block(self, name: str, models: Mapping[str, Model]) -> None:
        settings, scan = self._config.blocks[name], self._config.block_scans[name]
        try:
            block = self.blocks[name] = settings.build(self._config.context(name, models))
        except ConfigError as error:
            raise ConfigError(f"{self._config.path}: blocks.{name}: {error}") from None
        if settings.applies:
            self._add_formulas(scan, {applies_column(name): settings.applies})
        self._bring_for(scan, settings.reads())
        self._allot(scan, settings.signals(name))
        self.block_stages[name] = BlockStage(name, settings, block, self.columns)
        self.steps.append((scan, self.block_stages[name]))

    def _add_advice(self, section: Mapping[str, Alarm | Hint]) -> None:
        for scan, names in self._by_scan({name: e.conditions() for name, e in section.items()}).items():
            entries = {name: self._entry(scan, section[name]) for name in names}
            self.explainers |= {name: entry.explain for name, entry in entries.items()}
            self._allot(scan, names)
            stage = AdviceStage(entries, self._config.scans[scan].period, self.columns)
            self.advice |= {name: (stage, i) for i, name in enumerate(names)}
            self.steps.append((scan, stage))

    def _entry(self, scan: str, settings: Alarm | Hint) -> Entry:
        formulas = settings.conditions()
        behind = sorted(self._config.upstream(formulas[0].names)[1])
        gates = [signal(applies_column(name)) for name in behind if self._config.blocks[name].applies]
        formulas.append(reduce(lambda a, b: apply("and", a, b), gates, constant(1)))
        self._bring_for(scan, formulas)
        speakers = []
        for name in behind:
            if type(self.blocks[name]).explain is not Block.explain:
                signals = self._config.blocks[name].signals(name)
                self._bring(scan, signals)
                speakers.append((self.blocks[name], [self.columns[signal] for signal in signals]))

        def explain(row: Floats) -> str:
            said = dict.fromkeys(block.explain(row[columns]) for block, columns in speakers)
            return "; ".join(filter(None, said))

        return Entry(settings, formulas, explain)

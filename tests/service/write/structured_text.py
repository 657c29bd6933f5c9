"""Checks and interprets a function block, in as much of IEC 61131-3 Structured Text as the docs use."""

import operator
import re
from dataclasses import dataclass

KEYWORDS = """
ABSTRACT ACTION AND ANY ARRAY AT BOOL BY BYTE CASE CHAR CLASS CONFIGURATION CONSTANT CONTINUE DATE
DATE_AND_TIME DINT DO DT DWORD ELSE ELSIF EN ENO EXIT EXTENDS FALSE FINAL FOR FROM FUNCTION FUNCTION_BLOCK
F_EDGE IF IMPLEMENTS INITIAL_STEP INT INTERFACE INTERNAL INTERVAL LDATE LDT LINT LREAL LTIME LTOD LWORD METHOD
MOD NAMESPACE NON_RETAIN NOT NULL OF ON OR OVERLAP OVERRIDE PRIORITY PRIVATE PROGRAM PROTECTED PUBLIC
READ_ONLY READ_WRITE REAL REF REF_TO REPEAT RESOURCE RETAIN RETURN R_EDGE SINGLE SINT STEP STRING STRUCT SUPER
TASK THEN THIS TIME TIME_OF_DAY TO TOD TRANSITION TRUE TYPE UDINT UINT ULINT UNTIL USING USINT VAR WCHAR WHILE
WITH WORD WSTRING XOR
"""
STANDARD_NAMES = """
ABS ACOS ADD ASIN ATAN ATAN2 CONCAT COS CTD CTU CTUD DELETE DIV EQ EXP EXPT FIND F_TRIG GE GT INSERT LE LEFT
LEN LIMIT LN LOG LT MAX MID MIN MOVE MUL MUX NE REPLACE RIGHT ROL ROR RS R_TRIG SEL SHL SHR SIN SQRT SR SUB
TAN TOF TON TP TRUNC ANDN CAL CALC CALCN JMP JMPC JMPCN LD LDN ORN R RET RETC RETCN S ST STN XORN IN PT Q ET
"""
RESERVED = frozenset([*KEYWORDS.split(), *STANDARD_NAMES.split()])
SECTIONS = ("VAR_INPUT", "VAR_IN_OUT", "VAR_OUTPUT", "VAR")
ZERO = {"BOOL": False, "UINT": 0, "REAL": 0.0, "TIME": 0.0}
# From the loosest to the tightest: the function, the operands' types, and the result's type if it differs.
OPERATORS = [
    {"OR": (operator.or_, ["BOOL"], None)},
    {"AND": (operator.and_, ["BOOL"], None)},
    {"<>": (operator.ne, ["BOOL", "UINT"], "BOOL")},
    {"+": (operator.add, ["REAL"], None), "-": (operator.sub, ["REAL"], None)},
]


class CompileError(Exception):
    pass


@dataclass
class OnDelay:
    since: float | None = None
    elapsed: bool = False

    def call(self, now, running, preset):
        if not running:
            self.since = None
        elif self.since is None:
            self.since = now
        self.elapsed = running and now - self.since >= preset


class FunctionBlock:
    """Names are not case-sensitive, so all are held in upper case."""

    def __init__(self, text):
        code = re.sub(r"\(\*.*?\*\)", " ", text, flags=re.DOTALL).upper()
        self._tokens = re.findall(r"T#\d+S|\w+|:=|<>|\S", code)
        self._types, self._sections, self._initial = {}, {}, {}
        self._expect("FUNCTION_BLOCK")
        self._new_name()
        while self._tokens[0] in SECTIONS:
            self._declarations(self._tokens.pop(0))
        self._body = self._statements("END_FUNCTION_BLOCK")
        self._expect("END_FUNCTION_BLOCK")
        self.now = 0.0
        self.cold_start()

    def cold_start(self):
        self._values = {
            name: OnDelay() for name, kind in self._types.items() if kind == "TON"
        } | self._initial

    def __getitem__(self, name):
        return self._values[name.upper()]

    def set(self, **inputs):
        for name, value in inputs.items():
            assert self._sections[name.upper()] in ("VAR_INPUT", "VAR_IN_OUT")
            self._values[name.upper()] = type(ZERO[self._types[name.upper()]])(value)

    def call(self, after, **inputs):
        self.now += after
        self.set(**inputs)
        self._body()

    def _accept(self, token):
        return self._tokens[0] == token and self._tokens.pop(0)

    def _expect(self, *tokens):
        for token in tokens:
            if not self._accept(token):
                raise CompileError(f"expected {token}, found {self._tokens[0]}")

    def _new_name(self):
        name = self._tokens.pop(0)
        if name in RESERVED or name.startswith(("END_", "VAR_", "ANY_")) or "_TO_" in name:
            raise CompileError(f"{name} is reserved")
        if name in self._types or not re.fullmatch(r"[A-Z](_?[A-Z0-9])*", name):
            raise CompileError(f"{name} is no new name")
        return name

    def _declarations(self, section):
        while not self._accept("END_VAR"):
            name = self._new_name()
            self._expect(":")
            kind = self._types[name] = self._tokens.pop(0)
            self._sections[name] = section
            if kind != "TON":
                self._initial[name] = self._typed(kind)() if self._accept(":=") else ZERO[kind]
            self._expect(";")

    def _declared(self):
        if (name := self._tokens.pop(0)) not in self._types:
            raise CompileError(f"{name} is not declared")
        return name

    def _statements(self, *ends):
        statements = []
        while self._tokens[0] not in ends:
            statements.append(self._if() if self._accept("IF") else self._assignment_or_call())
            self._expect(";")
        return lambda: [statement() for statement in statements]

    def _if(self):
        branches = []
        while not branches or self._accept("ELSIF"):
            condition = self._typed("BOOL")
            self._expect("THEN")
            branches.append((condition, self._statements("ELSIF", "END_IF")))
        self._expect("END_IF")
        return lambda: next((body() for condition, body in branches if condition()), None)

    def _assignment_or_call(self):
        name = self._declared()
        if self._types[name] == "TON":
            self._expect("(", "IN", ":=")
            running = self._typed("BOOL")
            self._expect(",", "PT", ":=")
            preset = self._typed("TIME")
            self._expect(")")
            return lambda: self._values[name].call(self.now, running(), preset())
        if self._sections[name] == "VAR_INPUT":
            raise CompileError(f"{name} is an input")
        self._expect(":=")
        value = self._typed(self._types[name])
        return lambda: self._values.update({name: value()})

    def _typed(self, wanted):
        value, kind = self._expression()
        if kind != wanted:
            raise CompileError(f"expected {wanted}, found {kind}")
        return value

    def _expression(self, level=0):
        """A function that gives its value, and its type."""
        if level == len(OPERATORS):
            return self._operand()
        left, kind = self._expression(level + 1)
        while self._tokens[0] in OPERATORS[level]:
            function, kinds, result = OPERATORS[level][self._tokens.pop(0)]
            right, other = self._expression(level + 1)
            if kind != other or kind not in kinds:
                raise CompileError(f"cannot combine {kind} and {other}")
            left, kind = _applied(function, left, right), result or kind
        return left, kind

    def _operand(self):
        if self._accept("NOT"):
            value, kind = self._operand()
            if kind != "BOOL":
                raise CompileError(f"NOT of {kind}")
            return _applied(operator.not_, value), kind
        if self._accept("("):
            inner = self._expression()
            self._expect(")")
            return inner
        if self._accept("LIMIT"):
            arguments = []
            for before in "(,,":
                self._expect(before)
                arguments.append(self._typed("REAL"))
            self._expect(")")
            return _applied(lambda low, value, high: min(max(value, low), high), *arguments), "REAL"
        if word := self._accept("TRUE") or self._accept("FALSE"):
            return lambda: word == "TRUE", "BOOL"
        if self._tokens[0].startswith("T#"):
            seconds = float(self._tokens.pop(0)[2:-1])
            return lambda: seconds, "TIME"
        name = self._declared()
        if self._types[name] == "TON":
            self._expect(".", "Q")
            return lambda: self._values[name].elapsed, "BOOL"
        return lambda: self._values[name], self._types[name]


def _applied(function, *arguments):
    return lambda: function(*(argument() for argument in arguments))

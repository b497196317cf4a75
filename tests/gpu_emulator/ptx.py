"""Translate the PTX of one kernel into C for machine.h."""

import re

VARIABLE = re.compile(
    r"(\.extern )?[^;{}]*?\.(shared|local|const|global) +(?:\.align (\d+) +)?\.(\w+) +([\w$]+)"
    r"(?:\[(\d*)\])?(?: *= *\{?([^;}]*)\}?)? *;"
)
SPACES = {"global": "0", "shared": "SHARED", "local": "LOCAL", "const": "0"}
SPECIAL = {"tid": "t->tid", "ntid": "launch->block", "ctaid": "ctaid", "nctaid": "launch->grid"}
SCALARS = {"WARP_SZ": "32", "%laneid": "(t->id % 32)", "%lanemask_lt": "((1u << t->id % 32) - 1)"}
SCALARS["%dynamic_smem_size"] = "launch->dynamic_shared"
INFIX = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
COMPARE = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
COMPARE |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
MATH = {"sqrt": "sqrt", "ex2": "exp2", "lg2": "log2", "sin": "sin", "cos": "cos", "tanh": "tanh"}
TO_INTEGER = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
DIRECTED = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}


def bits(kind):
    return int(kind[1:])


def ctype(kind):
    return "u8" if kind == "pred" else kind.replace("b", "u")


def split_operands(text):
    return [part.strip() for part in re.findall(r"\{[^}]*\}|[^,{]+", text) if part.strip()]


class Kernel:
    """`source` is the C text; `param_sizes` and `static_shared` are what a launch needs."""

    def __init__(self, ptx, name):
        ptx = re.sub(r"//.*|^\s*\.(loc|file|pragma)\b.*", "", ptx, flags=re.M).replace("\t", " ")
        entry = re.search(rf"\.entry {re.escape(name)}\((.*?)\)(.*?)\{{(.*?)^\}}", ptx, re.S | re.M)
        params = re.findall(
            r"\.param (?:\.align \d+ )?\.(\w+) (?:\.ptr .*?)?([\w$]+)(?:\[(\d+)\])?\s*(?:,|$)",
            entry[1],
        )
        self.params = {p[1]: index for index, p in enumerate(params)}
        self.param_sizes = [bits(kind) // 8 * int(count or 1) for kind, _, count in params]
        self.registers, self.symbols, self.sites, self.waits = {}, {}, 0, 0
        self.lay_out_variables(ptx)
        body = self.translate_body(VARIABLE.sub("", entry[3]))
        resumes = "".join(f"case {n}: goto resume{n};" for n in range(1, self.waits + 1))
        self.source = (
            f"#define REGISTERS {len(self.registers) + 1}\n#define LOCAL_BYTES {self.local_bytes}\n"
            f"#define STATIC_SHARED {self.static_shared}\n#define SITES {self.sites}\n"
            f"static unsigned char module_data[] __attribute__((aligned(16))) = {{{','.join(map(str, self.data))}}};\n"
            f'#include "machine.h"\nstatic void run_thread(Thread *t) {{\n'
            f"switch (t->resume) {{{resumes}}}\n{body}\nt->state = DONE;\n}}\n"
        )

    def lay_out_variables(self, ptx):
        ends, dynamic, self.data = {"shared": 0, "local": 0}, [], [0] * 16
        for extern, space, _, kind, name, count, values in VARIABLE.findall(ptx):
            size = -(-(bits(kind) // 8 * int(count or 1)) // 16) * 16
            if extern and space == "shared":
                dynamic.append(name)
            elif space in ends:
                self.symbols[name] = str(ends[space])
                ends[space] += size
            else:
                self.symbols[name] = f"(MODULE + {len(self.data)})"
                initial = [int(v) for v in values.split(",")] if values and kind == "b8" else []
                self.data += initial + [0] * (size - len(initial))
        self.symbols |= dict.fromkeys(dynamic, str(ends["shared"]))
        self.static_shared, self.local_bytes = ends["shared"], ends["local"]

    def translate_body(self, body):
        lines = []
        for statement in body.split(";"):
            statement = " ".join(statement.split())
            while match := re.match(r"[{}] ?|([\w$]+): ?", statement):
                if match[1]:
                    lines.append(f"{match[1].replace('$', 'L')}:;")
                statement = statement[match.end() :]
            if not statement or statement.startswith("."):
                continue
            guard, opcode, operands = re.match(r"(?:@(\S+) )?(\S+) ?(.*)", statement).groups()
            name, *flags = opcode.split(".")
            try:
                code = self.instruction(name, flags, split_operands(operands))
            except (KeyError, AttributeError) as error:
                raise NotImplementedError(f"PTX instruction not emulated: {statement}") from error
            lines.append(
                f"if ({self.read(guard, 'pred')}) {{ {code} }}" if guard else f"{{ {code} }}"
            )
        return "\n".join(lines)

    def register(self, name):
        return f"t->r[{self.registers.setdefault(name, len(self.registers))}]"

    def read(self, operand, kind):
        if operand.startswith("!"):
            return "!" + self.read(operand[1:], kind)
        special = re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", operand)
        if special:
            raw = f"{SPECIAL[special[1]]}[{'xyz'.index(special[2])}]"
        elif operand in SCALARS:
            raw = SCALARS[operand]
        elif re.fullmatch(r"0[fd][0-9A-Fa-f]+", operand):
            raw = f"0x{operand[2:]}ull"
        elif re.fullmatch(r"-?(0x[0-9A-Fa-f]+|\d+)U?", operand):
            value = int(operand.rstrip("U"), 0)
            raw = f"{int(bool(value)) if kind == 'pred' else value % 2**64}ull"
        elif re.match(r"%(lanemask|clock|warpid|smid|nsmid|globaltimer|envreg|dynamic)", operand):
            raise KeyError(operand)
        else:
            raw = self.symbols.get(operand) or self.register(operand)
        return f"as_{kind}({raw})" if kind[0] == "f" else f"(({ctype(kind)}){raw})"

    def write(self, operand, kind, value):
        if operand == "_":
            return ""
        value = f"of_{kind}({value})" if kind[0] == "f" else f"({ctype(kind)})({value})"
        return f"{self.register(operand)} = {value};"

    def wait(self, state, offer="0", mask="0"):
        self.waits += 1
        return f"t->offer = {offer}; t->mask = {mask}; t->state = {state}; t->resume = {self.waits}; return; resume{self.waits}:;"

    def pointer(self, flags, operand, kind, how, count=1):
        base, _, offset = operand.strip("[]").partition("+")
        if "param" in flags:
            return f"({ctype(kind)} *)(launch->params[{self.params[base]}] + {offset or 0})"
        space = next((SPACES[f] for f in flags if f in SPACES), "0")
        address = f"{self.read(base, 'u64')} + {offset or 0}"
        if space == "SHARED":
            address = f"(u32)({address})"
        self.sites += 1
        return f"({ctype(kind)} *)locate(t, {self.sites - 1}, {space} + {address}, {bits(kind) // 8 * count}, {how})"

    def instruction(self, name, flags, ops):
        method = getattr(self, f"op_{name}", None)
        if method:
            return method(flags, ops)
        kind = flags[-1]
        if kind[0] == "f":
            return self.float_arithmetic(name, flags, ops)
        if "cc" in flags or "sat" in flags:
            raise KeyError(name)
        return self.integer_arithmetic(name, flags, ops)

    def float_arithmetic(self, name, flags, ops):
        kind = {"f32": "f32", "f64": "f64"}[flags[-1]]
        a, b, c = ([self.read(op, kind) for op in ops[1:]] + ["", ""])[:3]
        f = "f" if kind == "f32" else ""
        table = {n: f"{fn}{f}({a})" for n, fn in MATH.items()}
        table |= {n: f"{a} {INFIX[n]} {b}" for n in ("add", "sub", "mul")}
        table |= dict.fromkeys(("fma", "mad"), f"fma{f}({a}, {b}, {c})")
        table |= {
            "div": f"{a} / {b}",
            "rcp": f"1 / {a}",
            "rsqrt": f"1 / sqrt{f}({a})",
            "neg": f"-{a}",
        }
        table |= {"abs": f"fabs{f}({a})", "min": f"fmin{f}({a}, {b})", "max": f"fmax{f}({a}, {b})"}
        table["copysign"] = f"copysign{f}({b}, {a})"
        value = f"fmin(fmax({table[name]}, 0), 1)" if "sat" in flags else table[name]
        return self.rounded(flags, self.write(ops[0], kind, value))

    @staticmethod
    def rounded(flags, code):
        mode = next((DIRECTED[f] for f in flags if f in DIRECTED), None)
        return f"fesetround({mode}); {code} fesetround(FE_TONEAREST);" if mode else code

    def integer_arithmetic(self, name, flags, ops):
        kind = flags[-1]
        a, b, c, d = ([self.read(op, kind) for op in ops[1:]] + [""] * 3)[:4]
        if kind == "pred":
            return self.write(ops[0], kind, f"!{a}" if name == "not" else f"{a} {INFIX[name]} {b}")
        n, signed = bits(kind), kind[0] == "s"
        if name in ("mul", "mad"):
            product = f"({'__int128' if signed else 'unsigned __int128'}){a} * {b}"
            kind = f"{kind[0]}{2 * n}" if "wide" in flags else kind
            product = f"({product} >> {n})" if "hi" in flags else product
            return self.write(
                ops[0], kind, f"{product} + {self.read(ops[3], kind) if name == 'mad' else 0}"
            )
        shift = self.read(ops[2], "u32") if b else ""
        table = {op: f"{a} {sign} {b}" for op, sign in INFIX.items()}
        table |= {
            "div": f"{b} ? {a} / {b} : -1",
            "rem": f"{b} ? {a} % {b} : {a}",
            "not": f"~{a}",
            "neg": f"-{a}",
        }
        table |= {
            "min": f"{a} < {b} ? {a} : {b}",
            "max": f"{a} > {b} ? {a} : {b}",
            "abs": f"{a} < 0 ? -{a} : {a}",
        }
        table["shl"] = f"{shift} >= {n} ? 0 : {a} << {shift}"
        table["shr"] = f"{shift} >= {n} ? {f'{a} >> {n - 1}' if signed else 0} : {a} >> {shift}"
        table |= {
            "popc": f"__builtin_popcountll({a})",
            "clz": f"{a} ? __builtin_clzll({a}) - {64 - n} : {n}",
        }
        table["bfe"] = f"{c} ? ({kind})({a} << ({n} - {b} - {c})) >> ({n} - {c}) : 0"
        field = f"((({d} >= 64 ? 0 : 1ull << {d}) - 1) << {c})"
        table["bfi"] = f"({b} & ~{field}) | ((u64){a} << {c} & {field})"
        table["brev"] = (
            f"({{ u64 v = 0; for (int i = 0; i < {n}; i++) v = v << 1 | ({a} >> i & 1); v; }})"
        )
        if "shiftamt" in flags:
            table["bfind"] = f"{a} ? __builtin_clzll({a}) - {64 - n} : -1"
        else:
            table["bfind"] = f"{a} ? 63 - __builtin_clzll({a}) : -1"
        pair, amount = (
            f"((u64){b} << 32 | {a})",
            f"({c} & 31)" if "wrap" in flags else f"({c} > 32 ? 32 : {c})",
        )
        table["shf"] = f"{pair} << {amount} >> 32" if "l" in flags else f"{pair} >> {amount}"
        return self.write(ops[0], kind, table[name])

    def op_mov(self, flags, ops):
        kind, (target, source) = flags[-1], ops
        if "{" not in target + source:
            return self.write(target, kind, self.read(source, kind))
        parts = split_operands((target if "{" in target else source).strip("{}"))
        n = bits(kind) // len(parts)
        if "{" in target:
            return "".join(
                self.write(p, f"u{n}", f"{self.read(source, kind)} >> {n * i}")
                for i, p in enumerate(parts)
            )
        return self.write(
            target,
            kind,
            " | ".join(f"(u64){self.read(p, f'u{n}')} << {n * i}" for i, p in enumerate(parts)),
        )

    def op_ld(self, flags, ops):
        kind, targets = flags[-1], split_operands(ops[0].strip("{}"))
        code = f"{ctype(kind)} *p = {self.pointer(flags, ops[1], kind, 'READ', len(targets))};"
        return code + "".join(
            self.write(target, kind, f"p[{i}]") for i, target in enumerate(targets)
        )

    def op_st(self, flags, ops):
        kind, sources = flags[-1], split_operands(ops[1].strip("{}"))
        code = f"{ctype(kind)} *p = {self.pointer(flags, ops[0], kind, 'WRITE', len(sources))};"
        return code + "".join(
            f"p[{i}] = {self.read(source, kind)};" for i, source in enumerate(sources)
        )

    def op_atom(self, flags, ops):
        kind = flags[-1]
        b, c = self.read(ops[2], kind), self.read(ops[-1], kind)
        table = {op: f"old {sign} {b}" for op, sign in INFIX.items()}
        table |= {"exch": b, "cas": f"old == {b} ? {c} : old", "inc": f"old >= {b} ? 0 : old + 1"}
        table |= {"min": f"old < {b} ? old : {b}", "max": f"old > {b} ? old : {b}"}
        table["dec"] = f"old == 0 || old > {b} ? {b} : old - 1"
        new = table[next((f for f in flags if f in table), "")]
        return (
            f"{ctype(kind)} *p = {self.pointer(flags, ops[1], kind, 'ATOMIC')}, old = *p; *p = {new};"
            + self.write(ops[0], kind, "old")
        )

    def op_red(self, flags, ops):
        return self.op_atom(flags, ["_", *ops])

    def op_cvta(self, flags, ops):
        space = SPACES[flags[-2]]
        return self.write(
            ops[0],
            flags[-1],
            f"{self.read(ops[1], flags[-1])} {'-' if 'to' in flags else '+'} {space}",
        )

    def op_cvt(self, flags, ops):
        target, source = flags[-2:]
        if "f16" in target + source:
            raise KeyError("f16")
        value = self.read(ops[1], source)
        for flag in set(flags) & set(TO_INTEGER):
            value = f"{TO_INTEGER[flag]}({value})"
        if source[0] == "f" and target[0] != "f":
            n = bits(target)
            low, high = (-(2 ** (n - 1)), 2 ** (n - 1) - 1) if target[0] == "s" else (0, 2**n - 1)
            value = f"isnan({value}) ? 0 : fminl(fmaxl({value}, {low}.0L), {high}.0L)"
        elif "sat" in flags:
            value = {"f": f"fmin(fmax({value}, 0), 1)"}[target[0]]
        return self.rounded(flags, self.write(ops[0], target, value))

    def op_setp(self, flags, ops):
        test, kind = flags[0], flags[-1]
        a, b = self.read(ops[1], kind), self.read(ops[2], kind)
        if kind[0] != "f":
            value = f"{a} {COMPARE[test]} {b}"
        elif test in ("nan", "num"):
            value = f"{'!' * (test == 'num')}isunordered({a}, {b})"
        else:
            value = f"isunordered({a}, {b}) ? {int(len(test) == 3)} : {a} {COMPARE[test[:2]]} {b}"
        combine = f" {INFIX[flags[1]]} {self.read(ops[3], 'pred')}" if len(ops) > 3 else ""
        results = zip(ops[0].split("|"), ("v", "!v"))
        return f"int v = {value};" + "".join(
            self.write(p.strip(), "pred", v + combine) for p, v in results
        )

    def op_testp(self, flags, ops):
        test = {
            "finite": "isfinite",
            "infinite": "isinf",
            "notanumber": "isnan",
            "number": "!isnan",
        }[flags[0]]
        return self.write(ops[0], "pred", f"!!{test}({self.read(ops[1], flags[-1])})")

    def op_selp(self, flags, ops):
        a, b = (self.read(op, flags[-1]) for op in ops[1:3])
        return self.write(ops[0], flags[-1], f"{self.read(ops[3], 'pred')} ? {a} : {b}")

    def op_bra(self, flags, ops):
        return f"goto {ops[0].replace('$', 'L')};"

    def op_ret(self, flags, ops):
        return "t->state = DONE; return;"

    op_exit = op_ret

    def op_trap(self, flags, ops):
        return 'fault(t, "trap", 0);'

    def op_membar(self, flags, ops):
        return ""

    op_fence = op_membar

    def op_call(self, flags, ops):
        raise KeyError("call")

    def op_bar(self, flags, ops):
        if "warp" in flags:
            return (
                self.wait("AT_WARP_OP", mask=self.read(ops[0], "u32"))
                + "if (t->id % 32 == __builtin_ctz(t->mask)) warp_epoch[t->id / 32]++;"
            )
        if "red" not in flags:
            return self.wait("AT_BARRIER")
        value = {
            "popc": "barrier_votes",
            "and": "barrier_votes == barrier_size",
            "or": "barrier_votes > 0",
        }[flags[flags.index("red") + 1]]
        return self.wait("AT_BARRIER", self.read(ops[-1], "pred")) + self.write(
            ops[0], flags[-1], value
        )

    op_barrier = op_bar

    def op_shfl(self, flags, ops):
        value, b, c, mask = (self.read(op, "u32") for op in ops[1:])
        target, _, predicate = ops[0].partition("|")
        code = self.wait("AT_WARP_OP", value, mask) + "int ok;"
        code += self.write(target.strip(), "u32", f"shuffle(t, '{flags[1][0]}', {b}, {c}, &ok)")
        return code + self.write(predicate.strip() or "_", "pred", "ok")

    def op_vote(self, flags, ops):
        value = {"ballot": "ballot(t)", "any": "ballot(t) != 0", "all": "ballot(t) == t->mask"}[
            flags[1]
        ]
        return self.wait(
            "AT_WARP_OP", self.read(ops[1], "pred"), self.read(ops[2], "u32")
        ) + self.write(ops[0], flags[-1], value)

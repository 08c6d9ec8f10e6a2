"""The Python inside a factor.

As written it may have `quoted names`. As *code* it is plain Python in which every column is
Q('name'), so no name is left that could mean two things.
"""

import ast
import re
from collections.abc import Collection, Hashable, Iterator
from unicodedata import normalize

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*["]"""
QUOTED = r"`[^`]*`"
NAMESPACES = ("np", "contr")
Comprehension = ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp


def read(text: str) -> ast.expr:
    """The tree of a factor as written. A quoted name is a Name that keeps its backticks."""
    stem = "quoted"
    while stem in text:
        stem += "_"
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        name = f"{stem}{len(quoted)}"
        quoted[name] = match[0]
        return f" {name} "

    try:
        tree = parse_code(re.sub(f"{STRING}|{QUOTED}", stand_in, text).strip())
    except ValueError:
        raise ValueError(
            f"{text!r} is not a Python expression. A column whose name Python cannot take, such "
            "as `yield` or `2nd`, goes in backticks"
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def parse_code(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise ValueError(f"{code!r} is not a Python expression: {error}") from None


def column_of(node: ast.AST) -> Hashable | None:
    """The column that a node reads, if it is Q('name')."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(name)], []):
            return name
    return None


def calls(tree: ast.AST) -> Iterator[ast.Call]:
    """The calls in a tree other than Q(), from left to right, each before its arguments.

    A saved state is found by its position in this order.
    """
    if isinstance(tree, ast.Call) and column_of(tree) is None:
        yield tree
    for child in ast.iter_child_nodes(tree):
        yield from calls(child)


def columns_in(tree: ast.AST) -> tuple[Hashable, ...]:
    names = (column_of(node) for node in ast.walk(tree))
    return tuple(dict.fromkeys(name for name in names if name is not None))


def local_names(tree: ast.AST) -> set[str]:
    """The names that a lambda or a comprehension binds."""
    nodes = list(ast.walk(tree))
    stored = (n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))
    return {*stored, *(node.arg for node in nodes if isinstance(node, ast.arg))}


def reading(name: str) -> ast.Call:
    """The call Q('name'), which reads a column."""
    return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(name)], [])


class _ColumnMarker(ast.NodeTransformer):
    def __init__(self, columns: Collection[Hashable]) -> None:
        # Python normalises names, so that µg typed with the micro sign arrives with a Greek mu.
        names = [name for name in columns if isinstance(name, str)]
        self._columns = {normalize("NFKC", name): name for name in names if name.isidentifier()}
        self._columns |= {name: name for name in names}

    def _within(self, node: ast.AST) -> ast.AST:
        bound = local_names(node)
        visible = [column for name, column in self._columns.items() if name not in bound]
        return _ColumnMarker(visible).generic_visit(node)

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        node.args = self.visit(node.args)  # its defaults are evaluated outside it
        return self._within(node)

    def _visit_comprehension(self, node: Comprehension) -> ast.AST:
        first = node.generators[0]
        first.iter = self.visit(first.iter)  # evaluated outside it, as in [x + 1 for x in x]
        return self._within(node)

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _visit_comprehension

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id.startswith("`"):
            return reading(node.id[1:-1])
        return reading(self._columns[node.id]) if node.id in self._columns else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted in self._columns:  # such as Sepal.Length
            return reading(self._columns[dotted])
        if isinstance(node.value, ast.Name) and node.value.id in NAMESPACES:
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        # A column is never called, so it may share its name with a function or a method.
        if isinstance(node.func, ast.Attribute):
            if ast.unparse(node.func.value) not in NAMESPACES:
                node.func.value = self.visit(node.func.value)
        elif not isinstance(node.func, ast.Name) or node.func.id.startswith("`"):
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def mark_columns(tree: ast.expr, columns: Collection[Hashable]) -> ast.expr:
    """Turn a tree as written into code, in place: each column becomes Q('name')."""
    marked: ast.expr = _ColumnMarker(columns).visit(tree)
    return marked

from tests.mutants import MUTANTS, ROOT


def test_every_planted_error_still_has_its_place():
    stale = [m.error for m in MUTANTS if m.right not in (ROOT / "phjax" / m.file).read_text()]
    assert stale == []

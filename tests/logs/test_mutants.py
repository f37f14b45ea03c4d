"""Damaged logs give a table or a clear error."""

from tests.logs.mutants import gives_tables, mutant


def test_each_gives_a_table_or_a_clear_error(tmp_path):
    outcomes = []
    for seed in range(60):
        (path := tmp_path / f"mutant-{seed}").write_bytes(mutant(seed))
        outcomes.append(gives_tables(path))
    assert 0.5 < sum(outcomes) / len(outcomes) < 1

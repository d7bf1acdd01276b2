import pytest

from coclust_ppl._util import cgroup_limits


@pytest.mark.parametrize(
    ("line", "folder", "name", "none"),
    [
        ("0::/jobs/7/step", "", "memory.max", "max"),
        ("4:cpu,memory:/jobs/7/step", "memory", "memory.limit_in_bytes", str(2**63 - 4096)),
    ],
)
def test_a_batch_jobs_limit_is_found_above_the_processs_own_group(
    tmp_path, line, folder, name, none
):
    (tmp_path / "listing").write_text(f"3:pids:/elsewhere\n{line}\n")
    for group, limit in {"jobs/7/step": none, "jobs/7": 4000, "jobs/8": 10, "": 9000}.items():
        (tmp_path / folder / group).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / group / name).write_text(f"{limit}\n")
    assert min(cgroup_limits(tmp_path / "listing", tmp_path)) == 4000

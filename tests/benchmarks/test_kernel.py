"""The kernels compile for real cards with no GPU, and the projection counts their machine code rightly."""

import re

import pytest
import triton
import triton.language as tl

from benchmarks import kernel
from benchmarks.kernel import A100, CARDS, H100, Compiled, compile_kernel
from lightning_draco.digest import kernels
from lightning_draco.digest.device import launch_options
from tests.digest.support import forked

# Seven rounds of eight mixings, each with four sums, four exclusive ors and four rotations.
LEAST_FOR_A_BLOCK = 7 * 8 * 12
LISTING = """
        /*0000*/                   MOV R1, c[0x0][0x28] ;
        /*0010*/              @!P0 BRA `(.L_x_1) ;
.L_x_0:
        /*0020*/                   LDG.E.128 R4, [R2.64] ;
        /*0030*/                   LDGSTS.E.BYPASS.128 [R29], [R6.64] ;
        /*0040*/                   IADD3 R4, R4, R5, R6 ;
        /*0050*/               @P1 BRA `(.L_x_0) ;
.L_x_1:
        /*0060*/                   LDG.E R4, [R2.64] ;
        /*0070*/               @P1 BRA `(.L_x_1) ;
        /*0080*/                   EXIT ;
"""
each_card = pytest.mark.parametrize("card", CARDS, ids=lambda card: f"sm_{card.capability}")


def test_a_loop_counts_once_for_each_turn():
    code = Compiled(0, 0, *kernel.parse_listing(LISTING), "")
    assert code.loops == [range(2, 6), range(6, 8)]
    assert code.executed(thread_bytes=320) == 3 + 10 * 4


@pytest.mark.parametrize(("nodes", "passes"), [(1, 0), (2, 1), (3, 2), (64, 6), (66, 8), (256, 12)])
def test_idle_lanes_of_the_tree_count(nodes, passes):
    assert kernel.merge_passes(nodes) == passes


def test_a_rate_is_at_half_the_peak_unless_the_memory_is_slower():
    card = kernel.Card("made up", 80, multiprocessors=10, boost_hertz=1e9, memory_rate=100e9)
    assert card.rate(instructions=640) == 32e9
    assert card.rate(instructions=64) == 100e9


@pytest.mark.parametrize("option", ["--megabytes", "--repeats"])
def test_a_size_of_zero_is_refused(option, capsys):
    with pytest.raises(SystemExit):
        kernel.main([option, "0"])
    assert "at least 1" in capsys.readouterr().err


@pytest.mark.slow
@each_card
@pytest.mark.parametrize("name", launch_options())
def test_each_kernel_compiles_with_no_spills(name, card):
    code = compile_kernel(name, card.capability)
    assert code.spilled_bytes == 0
    assert "EXIT" in code.opcodes
    assert [opcode for opcode in code.opcodes if opcode.startswith(("LDL", "STL"))] == []


@triton.jit
def too_wide(address: tl.int64, LANES: tl.constexpr):
    """Holds 320 words in each thread at once."""
    at = address.to(tl.pointer_type(tl.int32)) + tl.arange(0, LANES)
    first, second = tl.load(at), tl.load(at + LANES, mask=tl.arange(0, LANES) < LANES // 4)
    tl.debug_barrier()
    tl.store(at + 1, first ^ tl.sum(second, 0))


@pytest.mark.slow
def test_a_spill_would_be_noticed(monkeypatch):
    monkeypatch.setattr(kernels, "too_wide", too_wide, raising=False)
    monkeypatch.setattr(kernel, "launch_options", lambda: {"too_wide": {"LANES": 256 * 32, "num_warps": 1}})
    assert compile_kernel("too_wide", H100.capability).spilled_bytes > 0


@pytest.mark.slow
@each_card
def test_the_loads_of_a_bucket_are_coalesced(card):
    code = compile_kernel("hash_chunks", card.capability)
    assert (
        sum(opcode.startswith(("LDG.", "LDGSTS")) for opcode in code.hot_loop) == kernel.wide_loads(code.hot_loop) > 0
    )
    # Four neighbouring threads take 16 bytes each, so that a request covers whole blocks and wastes no sector.
    layouts = set(re.findall(r"async_copy_global_to_local.*?tt\.ptr<i32>, (#\w+)>", code.layouts))
    assert layouts
    for layout in layouts:
        assert f"{layout} = #ttg.blocked<{{sizePerThread = [1, 4], threadsPerWarp = [8, 4]," in code.layouts


@pytest.mark.slow
@each_card
def test_a_block_takes_few_instructions_more_than_blake3_needs(card):
    assert LEAST_FOR_A_BLOCK < len(compile_kernel("hash_chunks", card.capability).hot_loop) < 1.15 * LEAST_FOR_A_BLOCK
    # The tree has one parent for each 16 blocks.
    assert LEAST_FOR_A_BLOCK * 17 / 16 < kernel.hashing_instructions(card.capability, 25 << 20) < 900


@pytest.mark.slow
def test_the_command_marks_its_rates_as_projected(capsys, monkeypatch):
    monkeypatch.setattr(kernel.torch.cuda, "is_available", lambda: False)
    kernel.main([])
    before, _, projected = capsys.readouterr().out.partition("Projected, not measured")
    assert "GB/s" not in before
    assert "nothing was measured" in projected
    for card in (A100, H100):
        rates = kernel.projected_rates(card)
        assert rates.hashing < rates.checksum <= card.memory_rate / 1e9
        assert re.search(rf"{card.name} \| BLAKE3 \| \d+ \| {rates.hashing:,.0f} ", projected)


@pytest.mark.gpu
def test_a_gpu_is_measured():
    rows = forked(lambda: kernel.measurements(25 << 20, repeats=3))
    assert {(row["Function"], row["MiB"]) for row in rows} == {
        (name, size) for name in ("BLAKE3", "checksum") for size in (25, 1024)
    }
    assert all(0 < row["Least"] <= row["GB/s"] <= row["Most"] for row in rows)

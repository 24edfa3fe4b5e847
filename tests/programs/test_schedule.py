"""attn2dsim schedule. Exports are decoded here, from their formats' descriptions, and replayed."""

import io
import json
import re
import unittest
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from typing import Any

from programs import ProgramTest

RAGGED = "--ranks 6 --seq 4099 --heads 6 --kv-heads 3 --head-dim 64"


@dataclass
class Task:
    kind: str
    amount: int  # bytes, or a computation's time in the format's unit
    route: tuple[int, ...] = ()  # sender, receiver, tag
    after: list[int] = field(default_factory=list)
    beside_kernels: bool = False  # of a computation: it is not on the compute unit


def read_goal(text: str) -> list[list[Task]]:
    header, *lines = filter(None, text.splitlines())
    ranks: list[list[Task]] = []
    labels: dict[str, int] = {}
    for line in lines:
        rank = len(ranks) - 1
        if line == f"rank {rank + 1} {{":
            ranks.append([])
            labels = {}
        elif match := re.fullmatch(r"(\w+) requires (\w+)", line):
            ranks[rank][labels[match[1]]].after.append(labels[match[2]])
        elif match := re.fullmatch(r"([a-z]\w*): calc (\d+)( cpu [12])?", line):
            labels[match[1]] = len(ranks[rank])
            ranks[rank].append(Task("calc", int(match[2]), beside_kernels=bool(match[3])))
        elif match := re.fullmatch(
            r"([a-z]\w*): (send|recv) (\d+)b (to|from) (\d+) tag (\d+) cpu 1", line
        ):
            labels[match[1]] = len(ranks[rank])
            ends = (rank, int(match[5])) if match[4] == "to" else (int(match[5]), rank)
            ranks[rank].append(Task(match[2], int(match[3]), (*ends, int(match[6]))))
        else:
            assert line == "}", line
    assert header == f"num_ranks {len(ranks)}"
    return ranks


class Protobuf(io.BytesIO):
    def more(self) -> bool:
        return self.tell() < len(self.getvalue())

    def varint(self) -> int:
        (byte,) = self.read(1)
        return byte if byte < 128 else byte - 128 + 128 * self.varint()

    def delimited(self) -> "Protobuf":
        return Protobuf(self.read(self.varint()))

    def fields(self) -> dict[int, list[Any]]:
        fields = defaultdict(list)
        while self.more():
            number, wire_type = divmod(self.varint(), 8)
            fields[number].append({0: self.varint, 2: self.delimited}[wire_type]())
        return fields


def read_chakra(data: bytes) -> list[Task]:
    stream = Protobuf(data)
    assert stream.delimited().fields()[1][0].read() == b"0.0.4"
    tasks: list[Task] = []
    while stream.more():
        node = stream.delimited().fields()
        attributes = {a[1][0].read().decode(): a for a in map(Protobuf.fields, node[10])}
        assert node[1] == [len(tasks)]
        (on_cpu,) = attributes["is_cpu_op"][27]
        assert on_cpu == (node[3] == [4] and attributes["stream"][9] != [0])
        if node[3] == [4]:
            tasks.append(Task("calc", node[7][0], beside_kernels=bool(on_cpu)))
        else:
            route = tuple(attributes[f"comm_{name}"][7][0] for name in ("src", "dst", "tag"))
            kind = {5: "send", 6: "recv"}[node[3][0]]
            tasks.append(Task(kind, attributes["comm_size"][9][0], route))
        for packed in node[5]:
            while packed.more():
                tasks[-1].after.append(packed.varint())
    return tasks


def replay(ranks: list[list[Task]], ns_per_byte: float) -> float:
    """Nanoseconds until the end, with unbuffered sends. A deadlock raises CycleError."""

    def node(rank: int, index: int) -> tuple[int, ...]:
        return ranks[rank][index].route or (rank, index)

    waits: dict[tuple[int, ...], set[tuple[int, ...]]] = defaultdict(set)
    duration_ns = {}
    for rank, tasks in enumerate(ranks):
        for index, task in enumerate(tasks):
            waits[node(rank, index)] |= {node(rank, earlier) for earlier in task.after}
            duration_ns[node(rank, index)] = task.amount * (ns_per_byte if task.route else 1)
    end_ns: dict[tuple[int, ...], float] = {}
    for key in TopologicalSorter(waits).static_order():
        end_ns[key] = max((end_ns[earlier] for earlier in waits[key]), default=0) + duration_ns[key]
    return max(end_ns.values())


class Schedules(ProgramTest):
    def goal(self, flags: str) -> tuple[int, list[list[Task]]]:
        (result,) = self.results(f"attn2dsim schedule {flags} --export goal --out s.goal")
        return result["sent_bytes_per_rank"], read_goal((self.folder / "s.goal").read_text())

    def test_listing_shows_each_asked_rank(self) -> None:
        text = self.output("attn2dsim schedule --algorithm ring --seq 16 --rank 0,3")
        self.assertEqual(re.findall(r"(?m)^rank (\d), forward", text), ["0", "3"])
        self.assertIn("tokens 12..15", text)

    def test_every_algorithm_verifies(self) -> None:
        for flags, names in (
            ("", self.training_algorithms()),
            ("--pass forward", self.names("algorithm")),
        ):
            results = self.results(f"attn2dsim schedule --verify {RAGGED} {flags}")
            self.assertEqual(sum(row.get("verified", False) for row in results), len(names))

    def test_goal_matches_every_message_and_runs_to_its_end(self) -> None:
        cases = [f"{RAGGED} --algorithm {name}" for name in self.training_algorithms()]
        cases += ["--ranks 6 --seq 2 --cached 99 --algorithm tree"]
        cases += ["--ranks 12 --algorithm ulysses", "--ranks 4 --seq 3 --algorithm attn2d-no"]
        for flags in cases:
            with self.subTest(flags):
                sent_bytes, ranks = self.goal(flags)
                sends, receives = (
                    sorted((t.route, t.amount) for tasks in ranks for t in tasks if t.kind == kind)
                    for kind in ("send", "recv")
                )
                self.assertEqual(sends, receives)
                self.assertEqual(len(dict(sends)), len(sends))
                totals = [sum(t.amount for t in tasks if t.kind == "send") for tasks in ranks]
                self.assertEqual(max(totals), sent_bytes)
                self.assertGreater(replay(ranks, 1), 0)

    def test_goal_keeps_the_overlap_that_simgrid_sees(self) -> None:
        (self.folder / "plain.toml").write_text(
            'format = 1\nnodes = 4\n[gpu]\npeak = "10 TFLOP/s"\n[node]\ngpus = 1\n'
            '[network]\nrate = "1 GB/s"\n'
        )
        flags = "--topology plain.toml --seq 64K --algorithm attn2d-no --pass forward"
        for line in (flags, f"{flags.replace('attn2d-no', 'ring-zigzag')}"):
            (result,) = self.results(f"attn2dsim {line} --engine exact")
            # K and V travel side by side, each at half the rate.
            slowest, fastest = (replay(self.goal(line)[1], cost) / 1e9 for cost in (2, 1))
            self.assertTrue(0.999 * fastest <= result["attention_s"] <= 1.001 * slowest)
        self.assertAlmostEqual(slowest / result["attention_s"], 1, delta=0.001)

    def test_copies_are_on_the_streams_that_the_simulator_has_them_on(self) -> None:
        flags = f"--topology dgx-a100 {RAGGED} --algorithm allgather"
        self.output(f"attn2dsim {flags} --trace t.json")
        slices = [e for e in self.trace() if e["ph"] == "X" and e["pid"] == 1]
        copies = [e for e in slices if e["name"] == "staging copy" and e["tid"] > 1]
        beside = [task for task in self.goal(flags)[1][0] if task.beside_kernels]
        self.assertGreater(len(copies), 0)
        self.assertEqual(len(beside), len(copies))

    def trace(self) -> list[dict[str, Any]]:
        return list(json.loads((self.folder / "t.json").read_text())["traceEvents"])

    def test_traces_have_an_arrow_from_each_send_to_its_receive(self) -> None:
        flags = "--ranks 4 --seq 203 --heads 4 --head-dim 16 --dtype fp32 --trace t.json"
        routes, ids = [], []
        for program in ("attn2dsim --topology dgx-a100", "attn2drun --backend cpu --iterations 1"):
            self.output(f"{program} {flags} --algorithm ring,ulysses,attn2d-no,attn2d-o,lightseq")
            events = self.trace()
            names = {e["pid"]: e["args"] for e in events if e["name"] == "process_name"}
            slices = defaultdict(list)
            for event in events:
                if event["ph"] == "X":
                    slices[event["pid"], event["tid"]].append(event)
            starts, ends = ({e["id"]: e for e in events if e["ph"] == phase} for phase in "sf")
            self.assertEqual(starts.keys(), ends.keys())
            ids += list(starts)
            routes.append(Counter())
            for key, start in starts.items():
                (send,), (receive,) = (
                    [s for s in slices[e["pid"], e["tid"]] if 0 < e["ts"] - s["ts"] < s["dur"]]
                    for e in (start, ends[key])
                )
                self.assertEqual(send["name"].split()[0], receive["name"].split()[0])
                if program.startswith("attn2dsim"):  # measured ranks have clocks of their own
                    self.assertLess(start["ts"], ends[key]["ts"])
                send["args"]["sent_bytes"] -= start["args"]["bytes"]
                sender, receiver = names[send["pid"]], names[receive["pid"]]
                routes[-1][sender["algorithm"], sender["rank"], receiver["rank"]] += 1
            self.assertEqual({s["args"]["sent_bytes"] for own in slices.values() for s in own}, {0})
        self.assertEqual(routes[0], routes[1])
        self.assertEqual(len(set(ids)), len(ids))
        pairs = {route[1:] for route in routes[0] if route[0] == "ulysses"}
        self.assertEqual(pairs, {(a, b) for a in range(4) for b in range(4) if a != b})

    def test_chakra_holds_the_same_graph_as_goal(self) -> None:
        for name in ("attn2d-no", "usp", "allgather"):
            flags = f"{RAGGED} --algorithm {name}"
            self.output(f"attn2dsim schedule {flags} --export chakra --out s")
            for rank, tasks in enumerate(self.goal(flags)[1]):
                nodes = read_chakra((self.folder / f"s.{rank}.et").read_bytes())
                for node, task in zip(nodes, tasks, strict=True):
                    if node.kind == "calc":
                        self.assertAlmostEqual(node.amount * 1000, task.amount, delta=501)
                        node.amount = task.amount
                    self.assertEqual(node, task)


if __name__ == "__main__":
    unittest.main()

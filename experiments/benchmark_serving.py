"""Throughput, latency and memory of `eegtorch serve`, beside the same model in-process.

    python experiments/benchmark_serving.py [--models temporal tangent] [--seconds 5] [--quick]

The models have random weights, 19 channels at 160 Hz, windows of 4 s and a causal high-pass filter.
The signals are noise, which costs the same time as EEG. Nothing is calibrated. The server has a
process of its own, on loopback. The clients share one thread of this process; each sends a binary
tensor, asks for `probabilities`, and sends the next as soon as it has the answer.

The baseline is the network alone, on windows that are already preprocessed and in memory: no
reading, filtering, cutting or HTTP. It is taken just before the requests of each row, in two ways.
"Alike" has the windows that the clients have in flight as one batch, or the server's batch size if
that is less, and the threads that the server gives its model: all cores but one, which the server
uses for HTTP and preprocessing. "At its best" is the fastest of that batch and of 32 to 128
windows, with those threads or with all cores.
"""

import argparse
import itertools
import json
import selectors
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil
import torch
from benchmark_inference import SFREQ, WINDOW_SECONDS, make_model

from eegtorch._resources import keep_freed_memory, spare_cores, torch_threads
from eegtorch.models import TrainedModel, save
from eegtorch.workflows._shared.model_input import usual_batch

N_CHANNELS, MANY_CLIENTS, LONG_WINDOWS = 19, 16, 15
BATCH_SIZES = (32, 64, 128)
ALL_THREADS = torch.get_num_threads()
SERVED_THREADS = min(ALL_THREADS, spare_cores(1))


def request_of(n_windows: int) -> bytes:
    shape = N_CHANNELS, round(n_windows * WINDOW_SECONDS * SFREQ)
    samples = np.random.default_rng(0).normal(0, 1e-5, shape).astype("<f4").tobytes()
    signal = {"name": "signal", "datatype": "FP32", "shape": shape}
    message = {
        "inputs": [signal | {"parameters": {"binary_data_size": len(samples)}}],
        "outputs": [{"name": "probabilities", "parameters": {"binary_data": True}}],
    }
    text = json.dumps(message).encode()
    head = (
        "POST /v2/models/eegtorch/infer HTTP/1.1\r\nHost: 127.0.0.1\r\n"
        f"Inference-Header-Content-Length: {len(text)}\r\n"
        f"Content-Length: {len(text) + len(samples)}\r\n\r\n"
    )
    return head.encode() + text + samples


def is_whole(response: bytes) -> bool:
    head, ended, body = response.partition(b"\r\n\r\n")
    if not ended or len(body) < int(head.partition(b"\ncontent-length: ")[2].split()[0]):
        return False
    if not head.startswith(b"HTTP/1.1 200"):
        raise RuntimeError(response.decode(errors="replace"))
    return True


def latencies(
    port: int, request: bytes, n_clients: int, *, seconds: float = np.inf, count: float = np.inf
) -> tuple[list[float], float]:
    """Each request's seconds, and those of all. Bare sockets leave the CPU to the server."""
    taken, n_sent = [], n_clients
    with selectors.DefaultSelector() as selector, ExitStack() as stack:
        clients = [socket.create_connection(("127.0.0.1", port)) for _ in range(n_clients)]
        began, sent_at, received = time.perf_counter(), {}, {}

        def send(client: socket.socket) -> None:
            sent_at[client], received[client] = time.perf_counter(), b""
            client.sendall(request)

        for client in map(stack.enter_context, clients):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            selector.register(client, selectors.EVENT_READ, client)
            send(client)
        while len(taken) < n_sent:
            for key, _ in selector.select():
                if not (chunk := key.data.recv(2**16)):
                    raise ConnectionError("The server closed a connection.")
                received[key.data] += chunk
                if is_whole(received[key.data]):
                    taken.append(time.perf_counter() - sent_at[key.data])
                    if time.perf_counter() - began < seconds and n_sent < count:
                        n_sent += 1
                        send(key.data)
        return taken, time.perf_counter() - began


@torch.inference_mode()
def in_process(model: TrainedModel, batch_size: int, threads: int, seconds: float) -> float:
    """Windows a second."""
    windows = 1e-5 * torch.randn(batch_size, N_CHANNELS, model.spec.n_times)
    with torch_threads(threads):
        model(windows)
        began, count = time.perf_counter(), 0
        while time.perf_counter() - began < seconds:
            model(windows).softmax(-1)
            count += batch_size
        return count / (time.perf_counter() - began)


@contextmanager
def served(model: TrainedModel) -> Iterator[tuple[int, psutil.Process]]:
    with tempfile.TemporaryDirectory() as folder:
        save(model, Path(folder, "model"))
        settings = [f"model={folder}/model", "port=0", "calibrate=false", "device=cpu"]
        command = [sys.executable, "-m", "eegtorch", "serve", *settings]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                yield int(server.stdout.readline().rpartition(":")[2]), psutil.Process(server.pid)
            finally:
                server.terminate()


def row(model: TrainedModel, port: int, n_windows: int, n_clients: int, seconds: float) -> str:
    in_flight = min(n_windows * n_clients, usual_batch(model, torch.device("cpu")))
    request = request_of(n_windows)
    ways = itertools.product({in_flight, *BATCH_SIZES}, {SERVED_THREADS, ALL_THREADS})
    best = max(in_process(model, size, threads, seconds / 16) for size, threads in ways)
    alike = in_process(model, in_flight, SERVED_THREADS, seconds / 4)
    latencies(port, request, n_clients, seconds=seconds / 10)
    taken, elapsed = latencies(port, request, n_clients, seconds=seconds)
    rate, best = n_windows * len(taken) / elapsed, max(best, alike)
    median, slowest = 1e3 * np.quantile(taken, [0.5, 0.99])
    cells = [model.spec.architecture, n_windows, n_clients, f"{rate:,.0f}"]
    cells += [f"{rate / alike:.0%} of {alike:,.0f}"]
    cells += [f"{rate / best:.0%} of {best:,.0f}", f"{median:.1f}", f"{slowest:.1f}"]
    return f"| {' | '.join(map(str, cells))} |"


def memory_row(name: str, port: int, server: psutil.Process, n_requests: int) -> str:
    megabytes = [server.memory_info().rss / 2**20]
    for _ in range(5):
        latencies(port, request_of(1), MANY_CLIENTS, count=n_requests // 5)
        megabytes.append(server.memory_info().rss / 2**20)
    return f"| {name} | {' | '.join(f'{size:.0f}' for size in megabytes)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", default=["temporal", "ensemble", "tangent"])
    parser.add_argument("--seconds", type=float, default=5.0, help="of requests for each row")
    parser.add_argument("--quick", action="store_true", help="1 s a row, and 1,000 requests")
    options = parser.parse_args()
    seconds, n_requests = (1.0, 1000) if options.quick else (options.seconds, 10_000)
    keep_freed_memory()
    print(f"The served model has {SERVED_THREADS} of {ALL_THREADS} threads.\n")
    print(
        "| model | windows a request | clients | windows/s | in-process, alike "
        "| in-process, at its best | median ms | 99% ms |"
    )
    print("|---" * 8 + "|")
    memory = []
    for name in options.models:
        model = make_model(name, N_CHANNELS)
        with served(model) as (port, server):
            for n_windows in (1, LONG_WINDOWS):
                for n_clients in (1, MANY_CLIENTS):
                    print(row(model, port, n_windows, n_clients, seconds), flush=True)
            memory.append(memory_row(name, port, server, n_requests))
    counts = " | ".join(f"{k * n_requests // 5:,}" for k in range(6))
    print(f"\n| the server's MB after more requests | {counts} |", "|---" * 7 + "|", sep="\n")
    print(*memory, sep="\n")


if __name__ == "__main__":
    main()

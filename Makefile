PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install -c constraints.txt
# Many tests start Python anew, which is slow without bytecode.
PYTEST := OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist loadfile
DEVICE_TESTS := tests/kernels tests/functional/test_contract.py tests/nn/test_layers.py \
	tests/workflows/test_captured_steps.py

.PHONY: demo install test test-slow lint docs gpu-check

demo: .venv/.product
	$(BIN)/eegtorch train experiment=demo out=runs/demo overwrite=true

install: .venv/.installed

# Sorted by size, the first two files would compile the same kernels, and long tests come last.
test: install
	$(PYTEST) --no-loadscope-reorder -m "not slow"

test-slow: install
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Without a GPU it checks the CPU. Every part runs, whichever fails.
gpu-check: install
	@mkdir -p build
	@failed=0; \
	$(BIN)/eegtorch doctor || failed=1; \
	$(BIN)/pytest -q -k "cuda or gpu" $(DEVICE_TESTS) || failed=1; \
	$(BIN)/python experiments/benchmark --device auto device > build/gpu-check.md || failed=1; \
	cat build/gpu-check.md; \
	exit $$failed

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --jobs auto docs build/docs
	@echo "Open build/docs/index.html"

# CPU=1 takes PyTorch without its CUDA libraries, which are most of the download on Linux.
$(BIN)/pip:
	$(PYTHON) -m venv .venv
	$(if $(CPU),$@ install -c constraints.txt torch torchaudio --index-url https://download.pytorch.org/whl/cpu || { rm $@; exit 1; })

.venv/.product: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) -e .
	touch $@

.venv/.docs: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) -e ".[docs]"
	touch $@ .venv/.product

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) -e ".[dev]"
	touch $@ .venv/.docs .venv/.product

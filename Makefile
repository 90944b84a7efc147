PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs gpu-check bench-install

demo: .venv/installed
	$(BIN)/vamp-torch demo

test: .venv/installed
	OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual and the API reference, in build/site. A broken link or docstring fails the build.
docs: .venv/installed
	$(BIN)/mkdocs build

# Compares CUDA with the CPU and measures it, in under ten minutes. The report is results/gpu_check.md.
gpu-check: .venv/installed
	$(BIN)/python benchmarks gpu_check

# The peers that benchmarks/ compares with. BART comes from Debian or Ubuntu.
bench-install: .venv/installed
	$(BIN)/pip install -e '.[bench]'
	command -v bart || { apt-get update && apt-get install -y bart; }

.venv/installed: pyproject.toml $(wildcard vamp_torch/denoisers/kernel/*.[ch])
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --no-compile -e '.[dev,docs]'
	@# pip would compile on one core. As in pip, a file that does not compile is no failure.
	$(BIN)/python -W ignore -m compileall -qq -j0 -x '/tests/' .venv/lib || true
	touch $@

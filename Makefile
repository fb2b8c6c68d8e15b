PYTHON ?= python3
SYSTEM_PYTHON ?= /usr/bin/python3
PREFIX ?= /usr/local
DESTDIR ?=
BIN := .venv/bin

.PHONY: demo test test-slow lint bench bench-budget sensitivity results soak deb test-vm test-cluster test-packaging install uninstall clean

demo: .venv/.report  ## compare dvfsd with other governors on simulated hosts
	$(BIN)/dvfsd simulate crowded web encode memory capped --report report.html

test: .venv/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto

test-slow: .venv/.test  ## the long closed-loop runs
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto -m 'slow and not cluster'

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev  ## the daemon's own cost, as ratios
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=sim $(BIN)/python -m bench.cost

bench-advice: .venv/.report  ## how well forecasts hold on random simulated hosts
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m bench.advice

bench-budget: .venv/.test  ## a power budget's speed and cost; needs etcd on the PATH
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=sim $(BIN)/python -m bench.budget

sensitivity: .venv/.report  ## what halving and doubling each of the controller's numbers does
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m bench.sensitivity

results: .venv/.report  ## with DVFSD_DATA set, rewrite docs/results.md and the README's picture
	$(BIN)/python -m bench.results

DAYS ?= 7
soak: .venv/.report  ## simulated days of random faults
	PYTHONPATH=sim $(BIN)/python -m bench.soak --days $(DAYS)

deb: .venv/.report
	packaging/build-deb $(BIN)/python

test-vm: deb  ## needs root, and the Debian packages that .ci/run installs
	sim/vm/lab dist/dvfsd_*_all.deb $(MACHINES)

test-cluster: .venv/.test  ## needs etcd, kube-apiserver, kube-controller-manager and kubectl on the PATH
	CI=true $(BIN)/pytest -q -m cluster
	PYTHONPATH=sim $(BIN)/python -m bench.pods

test-packaging: .venv/.dev
	packaging/check $(BIN)

.venv/.report .venv/.test .venv/.dev: .venv/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

install:
	packaging/install "$(SYSTEM_PYTHON)" "$(PREFIX)" "$(DESTDIR)"

uninstall:
	packaging/uninstall "$(PREFIX)" "$(DESTDIR)"

clean:
	rm -rf .venv build dist report.html *.egg-info

PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
NEWEST_PYTHON ?= python3.14
ON_NEWEST := tests/io tests/command tests/nn/test_modules.py tests/nn/test_training.py
RELEASE := e1ebcdc
BIN := $(VENV)/bin
# Ahead of the tests, whose workers would else each compile.
COMPILE := $(BIN)/python -c "import torchlc; torchlc.compile_kernels()"

.PHONY: demo test test-slow test-bounds test-lowest test-newest lint docs gallery bench bench-learning bench-shared bench-layers bench-heads bench-many calibration accuracy prior gpu-check

demo: $(VENV)/has-fast
	$(BIN)/python examples/quickstart.py

test: $(VENV)/has-dev
	$(COMPILE)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

# The kernels index without checks, so this compiles them once more with those.
test-bounds: export NUMBA_BOUNDSCHECK = 1
test-bounds: $(VENV)/has-dev
	$(COMPILE)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal tests/fitting/compiled tests/solver/kernels/runtime/test_compiler.py -k "not as_python"

# The layer, compile and export, on the lowest torch and NumPy that pyproject.toml allows.
test-lowest: $(VENV)/lowest
	$</bin/python -m pytest -q -m "sweep or not slow" tests/nn/test_operator.py tests/nn/test_unrolled.py tests/nn/test_graphs.py

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/has-bench $(VENV)/has-adelie $(VENV)/release-$(RELEASE)
	$(BIN)/python -m benchmarks.speed --adelie $(VENV)/adelie/bin/python --baseline $(VENV)/release-$(RELEASE) $(ARGS)

bench-layers: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.peers $(ARGS)

bench-heads: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.heads $(ARGS)

calibration: $(VENV)/has-dev
	$(BIN)/python -m benchmarks.associations
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.predictions

bench-learning: $(VENV)/has-dev
	$(BIN)/python -m benchmarks.learning $(ARGS)

bench-shared: $(VENV)/has-dev
	$(BIN)/python -m benchmarks.shared $(ARGS)

bench-many: $(VENV)/has-dev
	$(BIN)/python -m benchmarks.many $(ARGS)

accuracy: $(VENV)/has-dev
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

prior: $(VENV)/has-dev
	$(BIN)/python -m benchmarks.train_prior $(ARGS)

gpu-check: $(VENV)/has-core
	$(BIN)/python -m benchmarks.gpu_check $(ARGS)

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build --strict

# The pictures of the gallery's pages. It needs TORCHLC_DATA.
gallery: $(VENV)/has-dev
	for name in paper trial shared_parts intervals learn_lambda network deploy unrolling; do \
	    $(BIN)/python examples/$$name.py --output build/gallery || exit 1; \
	done
	cp build/gallery/*.png docs/images

# The readers, the command and the layer, on the newest Python and libraries. Without numba, since the
# kernels would take minutes to compile once more.
test-newest: $(VENV)/newest
	$</bin/python -m pytest -q -n 2 --dist worksteal -m "not slow" $(ON_NEWEST)

$(VENV)/newest: pyproject.toml
	rm -rf $@
	if command -v micromamba > /dev/null; then \
	    micromamba create -q -y -p $(abspath $@) -c conda-forge "python>=3.14" "pytorch=*=cpu*" pip \
	        pandas biom-format h5py scipy scikit-learn matplotlib-base; \
	else \
	    $(NEWEST_PYTHON) -m venv $@; \
	fi
	$@/bin/pip install -q -e ".[formats,plot,progress,sklearn]" jinja2 polars statsmodels pytest pytest-xdist

# conda-forge's torch for the CPU is far smaller than PyPI's.
$(VENV)/lowest: pyproject.toml
	rm -rf $@
	if command -v micromamba > /dev/null; then \
	    micromamba create -q -y -p $(abspath $@) -c conda-forge python=3.11 "pytorch=2.7.0=cpu*" numpy=1.26 pytest; \
	else \
	    $(PYTHON) -m venv $@ && $@/bin/pip install -q torch==2.7.0 "numpy==1.26.*" pytest; \
	fi

# adelie needs NumPy 1.
$(VENV)/has-adelie: $(VENV)/has-core
	$(PYTHON) -m venv $(VENV)/adelie
	$(VENV)/adelie/bin/pip install -q adelie==1.1.52
	touch $@

# numba tells records apart by their names, so the release's job gets another.
$(VENV)/release-$(RELEASE): $(VENV)/has-core
	rm -rf $@
	mkdir -p $@
	git archive --prefix=baseline/ $(RELEASE):torchlc | tar -x -C $@
	find $@ -name '*.py' -exec sed -i.old 's/"torchlc/"baseline/' {} +
	find $@/baseline/solver/kernels -name '*.py' -exec sed -i.old 's/Job/ReleasedJob/g' {} +

# torch goes in first, so that no other package chooses its build.
$(VENV)/has-core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q "$(TORCH)"
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/has-fast $(VENV)/has-dev $(VENV)/has-bench: $(VENV)/has-%: $(VENV)/has-core
	$(BIN)/pip install -q -e ".[$*]"
	touch $@

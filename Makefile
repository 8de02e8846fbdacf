# Each target builds the environment that it needs in .venv.

PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard common/sidelight/kernels/c/*.*)
C_FILES := $(filter %.c %.h,$(KERNELS)) $(shell find tests -name "*.c")

# Without cached bytecode, each of the tests' many processes would compile every library again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench fuzz system-packages environment clean

demo: .venv/demo.installed  # SOURCE=clip.mp4 plays your own
	@exec $(BIN)/sidelight demo $(if $(SOURCE),"$$SOURCE")

test: system-packages environment .venv/node_modules  # TESTS=tests/client runs a part
	$(BIN)/pytest -n $$(($$(nproc) + 1)) --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(TESTS)

lint: environment .venv/node_modules
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(C_FILES)
	.venv/node_modules/.bin/biome check --error-on-warnings
	$(BIN)/mypy --num-workers 2
	$(BIN)/lint-imports

bench: .venv/bench.installed  # CLIPS=folder; STILLS=folder; SHAPES=folder; ONLY="rates kernels" runs a part
	$(BIN)/python -m tests.benchmarks $(if $(CLIPS),--clips "$$CLIPS") \
		$(if $(STILLS),--stills "$$STILLS") $(if $(SHAPES),--shapes "$$SHAPES") $(ONLY)

fuzz: .venv/fuzz.installed  # needs clang. ONLY="lar masks" runs a part; SECONDS=600 for each
	$(BIN)/python -m tests.fuzz --seconds $(or $(SECONDS),600) $(ONLY)
	$(if $(ONLY),,$(BIN)/python -m tests.fuzz.api)

system-packages:
	@sh .ci/system-packages

environment: .venv/dev.installed

.venv/%.installed: pyproject.toml $(KERNELS)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --disable-pip-version-check --editable ".[$*]"
	@touch $@

# Biome lints the viewer. One test opens images in OpenSeadragon, and without npm it is skipped,
# except in CI.
.venv/node_modules: package.json | environment
	cp package.json .venv/
	-npm install --prefix .venv --no-package-lock --no-audit --no-fund --ignore-scripts --silent
	@touch -c $@

clean:
	rm -rf .venv build common/sidelight/kernels/*.so

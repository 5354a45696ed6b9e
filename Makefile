# Every target creates .venv and builds the package if need be.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
# Packages are installed without their bytecode, most of which is never needed, so Python must be
# free to keep what it does compile.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/pip install -q --no-compile
NATIVE := CMakeLists.txt pyproject.toml $(wildcard cmake/*.cmake csrc/*.cpp csrc/*/*.* csrc/*/*/*)
CXX_FILES := $(wildcard csrc/*.cpp csrc/*/*.* csrc/*/*/* tests/emulator/*.h tests/emulator/*.cpp)

.PHONY: demo test test-long docs lint format sanitize clang neon toolkits bench gpu-kit wheel packaging clean

demo: .venv/built
	@$(BIN)/kose demo

test: .venv/built .venv/dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not long" $(ARGS)

# The rest: the other vector sets and GPUs, the CUDA kernels under sanitizers, and longer studies.
test-long: .venv/built-all .venv/dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m long $(ARGS)

# The manual, in build/docs. Any warning fails, such as one of a broken link.
docs: .venv/built .venv/docs
	$(BIN)/sphinx-build -q -W --keep-going -E docs build/docs
	@echo "Open build/docs/index.html"

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=python $(BIN)/lint-imports --no-cache
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES)

format: .venv/dev
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CXX_FILES)

# The CPU kernels' tests under AddressSanitizer and UBSan. It needs Linux and GCC.
sanitize: .venv/built-all .venv/dev
	KOSE_CUDA=OFF KOSE_CPU_SETS=all $(BIN)/pip install -q --no-build-isolation --no-deps --upgrade \
	  -Cbuild-dir=build/sanitize -Ccmake.define.KOSE_SANITIZE=ON -Cinstall.strip=false \
	  --target build/sanitized .
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	  ASAN_OPTIONS=detect_leaks=0 $(BIN)/pytest -q -s --native-from build/sanitized -m "not slow" \
	  -k "not portable and not two_to_the_31" tests/native tests/losses/test_known_values.py tests/losses/test_properties.py

# The same tests of a build by clang.
clang: .venv/built-all .venv/dev
	CXX=clang++ KOSE_CUDA=OFF KOSE_CPU_SETS=all $(BIN)/pip install -q --no-build-isolation --no-deps \
	  --upgrade -Cbuild-dir=build/clang --target build/by-clang .
	$(BIN)/pytest -q -n 2 --native-from build/by-clang -m "not slow" -k "not portable" \
	  tests/native tests/losses/test_known_values.py tests/losses/test_properties.py $(ARGS)

neon: .venv/built .venv/dev
	bash tests/platforms/neon.sh $(ARGS)

toolkits: .venv/base
	bash tests/platforms/toolkits.sh

# Every case, into docs/benchmarks.md. It takes ten minutes; `python -m bench` takes a minute.
bench: .venv/built .venv/dev
	$(INSTALL) pykeops==2.3
	$(BIN)/python -m bench --page docs/benchmarks.md $(ARGS)

# What tests/platforms/gpu.sh needs, and a machine with no network may lack.
gpu-kit:
	rm -rf build/gpu-kit
	$(PYTHON) -m pip install -q --no-compile --target build/gpu-kit/packages tqdm threadpoolctl openpyxl \
	  charset-normalizer
	$(PYTHON) -m pip install -q --no-compile --no-deps --target build/gpu-kit/all 'pythran>=0.17'
	mv build/gpu-kit/all/pythran/xsimd build/gpu-kit/
	rm -r build/gpu-kit/all

wheel: .venv/base
	$(BIN)/pip install -q build auditwheel patchelf
	bash tests/platforms/wheel.sh

packaging: wheel
	bash tests/platforms/packaging.sh

clean:
	rm -rf .venv build dist

.venv/base: requirements-build.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --upgrade pip
	$(INSTALL) -r requirements-build.txt
	@touch $@

.venv/dev: requirements-dev.txt .venv/base
	$(INSTALL) -r requirements-dev.txt
	@touch $@

.venv/docs: requirements-docs.txt .venv/base
	$(INSTALL) -r requirements-docs.txt
	@touch $@

define build
	@echo "Compiling the kernels. The first time takes a few minutes."
	KOSE_CPU_SETS=$${KOSE_CPU_SETS:-$(1)} KOSE_GPUS=$${KOSE_GPUS:-$(1)} \
	  $(BIN)/pip install -q --no-build-isolation --no-deps -Cbuild-dir=build/dev -e .
	@touch .venv/built $@
endef

.venv/built: $(NATIVE) .venv/base
	$(call build,local)

# For every vector set and every GPU.
.venv/built-all: $(NATIVE) .venv/base
	$(call build,all)

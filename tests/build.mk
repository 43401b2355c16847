# tests/KIND/FOLDER/NAME.c is linked with the product's FOLDER. In each such directory, files named
# test_*.c, fuzz_*.c or bench_*.c are programs, and the other files are support code for them.

programs = $(patsubst %.c,$(B)/%,$(wildcard $(1)))
support = $(patsubst %.c,$(B)/$(1)/%.o,$(filter-out \
	$(addprefix $(2)/,test_% fuzz_% bench_%),$(call sources,$(2) tests/support)))
linked = $(call support,$(1),$(patsubst %/,%,$(dir $(2)))) \
	$(call objects,$(1),$(word 3,$(subst /, ,$(2))))

UNIT_TESTS := $(call programs,tests/unit/*/test_*.c)
PACKET_TESTS := $(call programs,tests/packet/*/test_*.c)
FUZZERS := $(call programs,tests/fuzz/*/fuzz_*.c)
BENCHMARKS := $(call programs,tests/bench/*/bench_*.c)
TOOLS := $(call programs,tests/tools/*.c)

$(B)/asan/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(SANITIZE) $(COMPILE)

$(B)/fuzzer/%.o: %.c
	@mkdir -p $(@D)
	$(CLANG) $(SANITIZE) -fsanitize=fuzzer-no-link -Wno-missing-field-initializers $(COMPILE)

$(UNIT_TESTS) $(PACKET_TESTS): $(B)/%: $(B)/asan/%.o $$(call linked,asan,$$*)
	@mkdir -p $(@D)
	$(CC) $(SANITIZE) $^ $(LIBS) -lcmocka -o $@

$(FUZZERS): $(B)/%: $(B)/fuzzer/%.o $$(call linked,fuzzer,$$*)
	@mkdir -p $(@D)
	$(CLANG) $(SANITIZE) -fsanitize=fuzzer $^ $(LIBS) -lcmocka -o $@

$(BENCHMARKS): $(B)/%: $(B)/obj/%.o $$(call linked,obj,$$*)
	@mkdir -p $(@D)
	$(CC) $^ $(LIBS) -lcmocka -o $@

$(TOOLS): $(B)/%: $(B)/obj/%.o $(call objects,obj,lib)
	@mkdir -p $(@D)
	$(CC) $^ $(LIBS) -o $@

.PHONY: unit tools format lint
export G_SLICE := always-malloc

unit: $(UNIT_TESTS)
	@set -e; for test in $^; do $$test; done

tools: $(TOOLS)

# `make lint ONLY='smux tests/packet/smux'` and `make format ONLY=...` keep to those folders.
ONLY ?= .
find_files = $(patsubst ./%,%,$(shell find $(ONLY) \( -name $(B) -o -name .git \) -prune -o \
	-type f \( $(1) \) -print 2>/dev/null))
C_FILES := $(call find_files,-name '*.[ch]')
PYTHON_FILES = $(call find_files,-name '*.py')
SHELL_FILES = $(call find_files,-name '*.sh' -o -name '*.bash' -o -path '*.ci/run')

$(B)/tidy/%.bpf.ok: %.bpf.c $(B)/bpf/%.bpf.o .clang-tidy
	clang-tidy --quiet $< -- $(BPF_FLAGS) -fno-caret-diagnostics
	@mkdir -p $(@D) && touch $@

$(B)/tidy/%.ok: %.c .clang-tidy
	clang-tidy --quiet $< -- -std=gnu11 $(INCLUDES) -fno-caret-diagnostics
	@mkdir -p $(@D) && touch $@

lint: $(patsubst %.c,$(B)/tidy/%.ok,$(filter %.c,$(C_FILES)))
	$(if $(C_FILES),@clang-format --dry-run --Werror $(C_FILES))
	$(if $(PYTHON_FILES),@$(PYTHON) -m flake8 $(PYTHON_FILES))
	$(if $(filter-out tests/%,$(PYTHON_FILES)),@$(PYTHON) -m mypy $(filter-out tests/%,$(PYTHON_FILES)))
	$(if $(SHELL_FILES),@shellcheck $(SHELL_FILES))

format:
	@clang-format -i $(C_FILES)

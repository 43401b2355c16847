# Everything is built into build/. Sources are found by folder: a new file needs no new rule.

VERSION := 0.1.0
B := build
CLANG ?= clang
BPFTOOL ?= /usr/sbin/bpftool
PYTHON := /usr/bin/python3

PACKAGES := glib-2.0 jansson libuv libcurl libmicrohttpd gnutls sqlite3 yaml-0.1 libbpf libmnl \
	libmemcached libsodium
WARNINGS := -Wall -Wextra -Werror -Wshadow -Wstrict-prototypes -Wmissing-prototypes
INCLUDES = -I. -isystem $(B)/gen -D_GNU_SOURCE -DTUTTI_VERSION='"$(VERSION)"' \
	$(patsubst -I%,-isystem %,$(PACKAGE_CFLAGS))
PACKAGE_CFLAGS := $(shell pkg-config --cflags $(PACKAGES) 2>/dev/null)
LIBS := -Wl,--as-needed $(shell pkg-config --libs $(PACKAGES) 2>/dev/null) -lglpk -lm -pthread
CFLAGS ?= -O2 -g -fstack-protector-strong -D_FORTIFY_SOURCE=2
SANITIZE := -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
BPF_FLAGS := -target bpf -mcpu=v3 -O2 -g -Wall -Wextra -Werror -I. \
	-isystem /usr/include/$(shell uname -m)-linux-gnu
COMPILE = -std=gnu11 $(WARNINGS) $(INCLUDES) $(CPPFLAGS) -MD -MP -c $< -o $@

# What each folder is linked with, itself first.
uses.lib := lib
uses.planner := controller/planner lib
uses.controller := api controller controller/planner lib
uses.api := $(uses.controller)
uses.cli := cli controller/planner lib
uses.switch-agent := switch-agent lib
uses.smux := smux lib
uses.host-agent := host-agent lib
uses.l7 := l7 tcpstore lib
uses.tcpstore := tcpstore lib

sources = $(filter-out %.bpf.c %/main.c,$(wildcard $(addsuffix /*.c,$(1))))
# $(call objects,FLAVOUR,FOLDER): the objects of FOLDER and of what it uses.
objects = $(patsubst %.c,$(B)/$(1)/%.o,$(call sources,$(uses.$(2))))

DAEMONS := $(patsubst %/main.c,%,$(wildcard $(addsuffix /main.c, \
	controller switch-agent smux host-agent l7)))
PROGRAMS := $(DAEMONS:%=$(B)/bin/tutti-%) $(if $(wildcard cli/main.c),$(B)/bin/tutti)

.PHONY: all clean
.SECONDARY:
.SECONDEXPANSION:
.DELETE_ON_ERROR:

all: $(PROGRAMS)

$(B)/bin/tutti: $(B)/obj/cli/main.o $(call objects,obj,cli)
	@mkdir -p $(@D)
	$(CC) $(LDFLAGS) $^ $(LIBS) -o $@

$(B)/bin/tutti-%: $(B)/obj/%/main.o $$(call objects,obj,$$*)
	@mkdir -p $(@D)
	$(CC) $(LDFLAGS) $^ $(LIBS) -o $@

# With a large site in memory, glibc's malloc takes a third of the controller's time.
$(B)/bin/tutti-controller: LIBS += -ljemalloc

$(B)/obj/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(COMPILE)

# FOLDER/NAME.bpf.c becomes the skeleton NAME.skel.h, which declares struct NAME_bpf. It is made
# before any folder that includes it, and before the tests of FOLDER.
BPF_SOURCES := $(wildcard */*.bpf.c tests/*/*/*.bpf.c)

$(B)/bpf/%.bpf.o: %.bpf.c
	@mkdir -p $(@D)
	$(CLANG) $(BPF_FLAGS) -MD -MP -c $< -o $@

define skeleton
$(B)/gen/$(2).skel.h: $(B)/bpf/$(1:.c=.o)
	@mkdir -p $$(@D)
	$(BPFTOOL) gen skeleton $$< name $(2)_bpf > $$@
$(foreach c,$(shell grep -rlF --include='*.[ch]' --exclude-dir=$(B) '$(2).skel.h' .) \
	$(wildcard ./tests/*/$(dir $(1))), \
	$(foreach out,obj/%.o asan/%.o fuzzer/%.o tidy/%.ok, \
	$(patsubst ./%.c,$(B)/$(out),$(wildcard $(dir $(c))*.c)))): | $(B)/gen/$(2).skel.h
endef
$(foreach s,$(BPF_SOURCES),$(eval $(call skeleton,$(s),$(notdir $(s:.bpf.c=)))))

clean:
	rm -rf $(B)

include $(wildcard */build.mk)
-include $(shell find $(B) -name '*.d' 2>/dev/null)

# The demo, the test and benchmark runners, installation and the Debian package.

.PHONY: demo test soak fuzz bench man install uninstall deb

# A second make sees the packages that the first one installed.
SUBMAKE = $(MAKE) --no-print-directory -s -j$(shell nproc)
INSTALL_PACKAGES := deploy/install-packages.sh
# What the user picked with ONLY=..., if anything.
PICKED = $(filter-out .,$(ONLY))
SOAK_SECONDS ?= 600
FUZZ_SECONDS ?= 600

demo:
	@$(INSTALL_PACKAGES) build testbed
	@echo 'Building Tutti...' >&2
	@$(SUBMAKE) all
	@$(B)/bin/tutti testbed demo

test:
	@$(INSTALL_PACKAGES) build testbed package test
	@$(PYTHON) -B tests/run.py $(PICKED)

soak:
	@$(INSTALL_PACKAGES) build testbed test
	@$(SUBMAKE) all tools
	TUTTI_SOAK_SECONDS=$(SOAK_SECONDS) $(PYTHON) -B -m pytest -v tests/e2e/test_promise.py

fuzz:
	@$(INSTALL_PACKAGES) build test
	@$(PYTHON) -B tests/run.py --fuzz-seconds $(FUZZ_SECONDS) $(or $(PICKED),fuzz)

bench:
	@$(INSTALL_PACKAGES) build testbed test
	@$(PYTHON) -B tests/bench/run.py $(PICKED)

# A manual page is the program's own --help, and the sections in deploy/man/.
MANUALS := $(PROGRAMS:$(B)/bin/%=$(B)/man/%.1)

man: $(MANUALS)

$(B)/man/%.1: $(B)/bin/% deploy/man/%.txt deploy/man/common.txt deploy/man/generate.sh
	@mkdir -p $(@D)
	deploy/man/generate.sh $< $(VERSION) > $@

$(B)/openapi.json: $(B)/bin/tutti-controller
	$< --openapi > $@

PREFIX ?= /usr/local
UNITDIR ?= $(PREFIX)/lib/systemd/system
SHARE = $(DESTDIR)$(PREFIX)/share
UNITS := $(notdir $(wildcard deploy/systemd/*.service))
INSTALL_DATA := install -D -m 644

# Options in /etc/tutti are the operator's, and are neither replaced nor removed.
install: all man $(B)/openapi.json
	install -D -t $(DESTDIR)$(PREFIX)/bin $(PROGRAMS)
	$(INSTALL_DATA) -t $(SHARE)/tutti/testbed deploy/testbed/*.py
	$(INSTALL_DATA) -t $(SHARE)/tutti/bird deploy/bird/*.conf
	$(INSTALL_DATA) -t $(SHARE)/tutti/examples $(wildcard deploy/examples/*.*)
	$(INSTALL_DATA) -t $(SHARE)/tutti/prometheus deploy/prometheus/*.yml
	$(INSTALL_DATA) -t $(SHARE)/tutti $(B)/openapi.json
	$(INSTALL_DATA) -t $(SHARE)/doc/tutti $(wildcard *.md) debian/copyright
	find docs -type f -exec $(INSTALL_DATA) {} $(SHARE)/doc/tutti/{} ';'
	$(INSTALL_DATA) -t $(SHARE)/man/man1 $(MANUALS)
	$(INSTALL_DATA) deploy/completion/tutti.bash $(SHARE)/bash-completion/completions/tutti
	$(INSTALL_DATA) deploy/systemd/sysusers.conf $(DESTDIR)$(PREFIX)/lib/sysusers.d/tutti.conf
	$(INSTALL_DATA) deploy/systemd/tmpfiles.conf $(DESTDIR)$(PREFIX)/lib/tmpfiles.d/tutti.conf
	$(INSTALL_DATA) -t $(DESTDIR)$(UNITDIR) $(UNITS:%=deploy/systemd/%)
	sed -i 's|=/usr/bin/tutti|=$(PREFIX)/bin/tutti|' $(UNITS:%=$(DESTDIR)$(UNITDIR)/%)
	install -d $(DESTDIR)/etc/tutti
	cp -n deploy/systemd/*.env $(DESTDIR)/etc/tutti/

uninstall:
	rm -f $(PROGRAMS:$(B)/%=$(DESTDIR)$(PREFIX)/%) $(MANUALS:$(B)/man/%=$(SHARE)/man/man1/%)
	rm -f $(UNITS:%=$(DESTDIR)$(UNITDIR)/%) $(SHARE)/bash-completion/completions/tutti
	rm -f $(addprefix $(DESTDIR)$(PREFIX)/lib/,sysusers.d/tutti.conf tmpfiles.d/tutti.conf)
	rm -rf $(SHARE)/tutti $(SHARE)/doc/tutti

DEB_SCRAPS := $(addprefix debian/,tutti .debhelper debhelper-build-stamp files *.debhelper *.substvars)

deb:
	@$(INSTALL_PACKAGES) build package
	@rm -rf $(DEB_SCRAPS)
	MAKEFLAGS= DEB_BUILD_OPTIONS=parallel=$(shell nproc) DEB_RULES_REQUIRES_ROOT=no \
		PACKAGE_DIRECTORY=$(B) debian/rules binary
	@rm -rf $(DEB_SCRAPS)

# The assembler embeds the status page, so the compiler's dependency files do not list it.
$(foreach flavour,obj asan fuzzer,$(B)/$(flavour)/api/page.o): $(wildcard api/page/*)

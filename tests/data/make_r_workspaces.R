# Writes three files of inputs/. Run it in that folder.
measured <- data.frame(id = 1:4, y = c(1.5, 2, 3, 4))
model <- lm(y ~ id, measured)
study <- list(title = "a list", visits = data.frame(x = 1:2, x = 3:4, check.names = FALSE))
save(measured, model, study, file = "analysis.RData")

bytes <- as.raw(1:3)
save(measured, bytes, file = "with_raw.RData")

# As R on an older Windows wrote text: in the machine's own encoding, which the file does not name.
unit <- rawToChar(as.raw(c(0xb5, 0x6d, 0x6f, 0x6c, 0x2f, 0x4c)))
saveRDS(data.frame(unit = c(unit, unit)), "native_latin1.rds", version = 2)

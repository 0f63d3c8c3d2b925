"""Operations whose form depends on the hardware that they run on."""

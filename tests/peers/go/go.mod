module bowline.dev/peers

go 1.24

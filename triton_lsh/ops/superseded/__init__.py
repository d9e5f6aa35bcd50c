"""Operations that released programs call. `LSHHead.step` and `LSHHead.sample` use none of them."""

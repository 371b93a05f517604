"""Calling any module, such as another library's pretrained model, as a frozen feature map."""

//! Memory for weights.

/// An empty vector for a matrix that products will stream through, in huge pages where the system
/// has them. With small pages, address translation slows a memory-bound product.
pub fn matrix_buffer<T>(capacity: usize) -> Vec<T> {
    let buffer = Vec::<T>::with_capacity(capacity);
    #[cfg(target_os = "linux")]
    {
        const PAGE: usize = 4096;
        const WORTHWHILE: usize = 256 << 10;
        let (start, length) = (buffer.as_ptr().cast::<u8>(), capacity * size_of::<T>());
        if length >= WORTHWHILE {
            // Whole pages, so that the advice for neighbouring matrices joins up.
            let before = start.addr() % PAGE;
            #[allow(unsafe_code)]
            // SAFETY: this advice changes no contents and no access rights, and may fail freely.
            unsafe {
                let first = start.wrapping_sub(before).cast_mut().cast();
                libc::madvise(first, before + length, libc::MADV_HUGEPAGE);
            }
        }
    }
    buffer
}

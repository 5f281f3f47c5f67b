//! GF(2^8) with the polynomial 0x11d. Addition is XOR.

/// Generates the field. No other generator keeps four power sums MDS for longer.
const THETA: u8 = 0xE8;

pub const fn slow_mul(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        if b & 1 == 1 {
            product ^= a;
        }
        a = (a << 1) ^ if a & 0x80 == 0 { 0 } else { 0x1d };
        b >>= 1;
    }
    product
}

static POWERS: [u8; 255] = {
    let mut powers = [1; 255];
    let mut exponent = 1;
    while exponent < 255 {
        powers[exponent] = slow_mul(powers[exponent - 1], THETA);
        exponent += 1;
    }
    powers
};

static INVERSES: [u8; 256] = {
    let mut inverses = [0; 256];
    let mut exponent = 0;
    while exponent < 255 {
        inverses[POWERS[exponent] as usize] = POWERS[(255 - exponent) % 255];
        exponent += 1;
    }
    inverses
};

pub static PRODUCTS: [[u8; 256]; 256] = {
    let mut products = [[0; 256]; 256];
    let mut pair = 0;
    while pair < 255 * 255 {
        let (a, b) = (pair / 255, pair % 255);
        products[POWERS[a] as usize][POWERS[b] as usize] = POWERS[(a + b) % 255];
        pair += 1;
    }
    products
};

pub fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[usize::from(a)][usize::from(b)]
}

pub fn inverse(a: u8) -> u8 {
    assert_ne!(a, 0, "zero has no inverse");
    INVERSES[usize::from(a)]
}

pub fn theta(exponent: usize) -> u8 {
    POWERS[exponent % 255]
}

/// `sum += factor * term`, for the short rows of a matrix. Shards go through the kernels.
pub fn add_scaled(sum: &mut [u8], factor: u8, term: &[u8]) {
    let products = &PRODUCTS[usize::from(factor)];
    for (total, &value) in sum.iter_mut().zip(term) {
        *total ^= products[usize::from(value)];
    }
}

/// The product of two dense matrices, each a list of rows.
pub fn matrix_product(left: &[Vec<u8>], right: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let product_row = |row: &Vec<u8>| {
        let mut sum = vec![0; right[0].len()];
        row.iter().zip(right).for_each(|(&factor, term)| add_scaled(&mut sum, factor, term));
        sum
    };
    left.iter().map(product_row).collect()
}

/// The inverse of a square matrix, if it has one.
pub fn matrix_inverse(matrix: &[Vec<u8>]) -> Option<Vec<Vec<u8>>> {
    let size = matrix.len();
    let beside_identity = |(i, row): (usize, &Vec<u8>)| {
        row.iter().copied().chain((0..size).map(|column| u8::from(column == i))).collect::<Vec<u8>>()
    };
    let mut rows: Vec<Vec<u8>> = matrix.iter().enumerate().map(beside_identity).collect();
    for column in 0..size {
        let found = (column..size).find(|&row| rows[row][column] != 0)?;
        rows.swap(column, found);
        let scale = inverse(rows[column][column]);
        let pivot: Vec<u8> = rows[column].iter().map(|&value| mul(scale, value)).collect();
        for row in &mut rows {
            let factor = row[column];
            add_scaled(row, factor, &pivot);
        }
        rows[column] = pivot;
    }
    Some(rows.into_iter().map(|row| row[size..].to_vec()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_agree_with_shift_and_add() {
        for a in 0..=255 {
            for b in 0..=255 {
                assert_eq!(mul(a, b), slow_mul(a, b));
            }
            assert!(a == 0 || mul(a, inverse(a)) == 1);
        }
    }
}
